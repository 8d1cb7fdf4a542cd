_target_: torchmix.covariances.Full
tied: false
