# @package _global_
# Three covariance models with a broken-line mean. The heat-shock data stand in for the mosquitoes.
defaults:
  - override /data: gasch
  - override /mean: truncated_power
  - override /trainer: short_runs

name: mixed_gasch
forms:
  full: {components: [1, 26]}
  quick: {components: [1, 2]}

study:
  _target_: experiments.studies.mixed.expression
  data: ${data}
  mean: ${mean}
  trainer: ${trainer}
  errors: independent
  components: ${forms.${form}.components}

summary:
  by: [requested_k, study.errors]
  values: [bic]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.errors: independent,ar1,intercept_ar1
