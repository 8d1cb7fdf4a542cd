# @package _global_
# How often 95% intervals hold the truth, for a separated mixed-model mixture with AR(1) errors.
name: coverage
forms:
  full: {datasets: 250, repeat: "0,1"}
  quick: {datasets: 2, repeat: "0"}

study:
  _target_: experiments.studies.mixed.coverage
  datasets: ${forms.${form}.datasets}

summary:
  by: [parameter, component]
  values: [covered]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      repeat: ${forms.${form}.repeat}
