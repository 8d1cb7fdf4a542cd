_target_: torchmix.Mixture
_args_:
  - _target_: torchmix.NegativeBinomial
    n_components: ${k}
    mean: ${mean}
    size_factors: total
    level: true
