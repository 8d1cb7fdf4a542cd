# @package _global_
# Dropout that depends on the class: bias and coverage of the joint model and of the plain one.
name: dropout
forms:
  full: {datasets: 150, repeats: "0,1"}
  quick: {datasets: 1, repeats: "0"}

study:
  _target_: experiments.studies.dropout.compare
  patients: 500
  datasets: ${forms.${form}.datasets}

summary:
  by: [parameter, model]
  values: [covered, error, std_error]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      repeat: ${forms.${form}.repeats}
