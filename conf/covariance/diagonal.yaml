_target_: torchmix.covariances.Diagonal
tied: false
