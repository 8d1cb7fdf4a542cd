# @package _global_
# Dropout that depends on the class: bias and coverage of the joint model and of the plain one.
name: dropout
forms:
  full: {datasets: 300, patients: "500,2000"}
  quick: {datasets: 1, patients: "500"}

study:
  _target_: experiments.studies.dropout.compare
  patients: 500
  datasets: ${forms.${form}.datasets}

summary:
  by: [parameter, model, study.patients]
  values: [covered, error, std_error]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.patients: ${forms.${form}.patients}
