_target_: torchmix.covariances.Spherical
tied: false
