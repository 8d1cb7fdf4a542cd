_target_: torchmix.covariances.CommonCorrelation
tied: false
