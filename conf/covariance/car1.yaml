_target_: torchmix.covariances.CAR1
tied: false
