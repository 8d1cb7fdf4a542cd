# @package _global_
# Mixed-model mixtures: how often AIC and BIC find the true K.
defaults:
  - override /mean: polynomial
  - override /covariance: exchangeable
  - override /trainer: short_runs

name: mixed_choice
forms:
  full: {k: "1,2,3,4,5,6,7", datasets: 100, most: 8}
  quick: {k: "2", datasets: 2, most: 3}
trainer:
  tol: 1.0e-6

study:
  _target_: experiments.studies.mixed.choice
  model: ${model}
  trainer: ${trainer}
  k: ${k}
  most: ${forms.${form}.most}
  datasets: ${forms.${form}.datasets}

summary:
  by: [k, criterion]
  values: [correct, chosen]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      k: ${forms.${form}.k}
