# @package _global_
# The slides' second application, and imputation beside row means and nearest neighbours.
defaults:
  - override /data: gasch

name: slides_heat_shock
forms:
  full: {k: 7, starts: auto}
  quick: {k: 2, starts: 2}
k: ${forms.${form}.k}
trainer:
  starts: ${forms.${form}.starts}

study:
  _target_: experiments.studies.slides.heat_shock
  data: ${data}
  trainer: ${trainer}
  k: ${k}
  covariance: EEE

summary:
  by: [study.covariance]
  values: [bic, log_likelihood, n_parameters, noise_weight, certain, rmse, rmse_row_means, rmse_knn, within_two_sd]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.covariance: EEE,UUE
