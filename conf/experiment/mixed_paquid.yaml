# @package _global_
# The four covariance models of the mixed-model paper. Paquid stands in for its delirium cohort.
defaults:
  - override /data: paquid
  - override /mean: polynomial
  - override /trainer: short_runs

name: mixed_paquid
forms:
  full: {components: [1, 7]}
  quick: {components: [1, 1]}

study:
  _target_: experiments.studies.common.selection
  data: ${data}
  model: ${model}
  trainer: ${trainer}
  components: ${forms.${form}.components}

summary:
  by: [requested_k, model, covariance]
  values: [bic, aic]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: gaussian,random_intercept
      covariance: spherical,car1
