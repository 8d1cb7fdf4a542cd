_target_: torchmix.covariances.AR1
tied: false
