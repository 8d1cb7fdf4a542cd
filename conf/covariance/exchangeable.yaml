_target_: torchmix.covariances.Exchangeable
tied: false
