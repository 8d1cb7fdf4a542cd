# @package _global_
# The slides' first application: fits A to D, and the effect of gross outliers.
defaults:
  - override /data: spellman_first_cycles

name: slides_cell_cycle
forms:
  full: {k: 8}
  quick: {k: 2}
k: ${forms.${form}.k}

study:
  _target_: experiments.studies.slides.cell_cycle
  data: ${data}
  trainer: ${trainer}
  k: ${k}

summary:
  by: [fit]
  values: [bic, log_likelihood, n_parameters, noise_weight, certain, period, shift_with_noise, shift_without]
