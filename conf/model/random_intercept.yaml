_target_: torchmix.Mixture
_args_:
  - _target_: torchmix.Gaussian
    n_components: ${k}
    mean: ${mean}
    covariance: ${covariance}
    random: {_target_: torchmix.RandomEffects, design: "1"}
