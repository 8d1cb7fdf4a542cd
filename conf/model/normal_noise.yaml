_target_: torchmix.Mixture
_args_:
  - _target_: torchmix.Gaussian
    n_components: ${k}
    mean: ${mean}
    covariance: ${covariance}
  - _target_: torchmix.NormalNoise
