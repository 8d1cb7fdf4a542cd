# @package _global_
# Bias and coverage of tm.relate, and of hard labels, at relative entropies of 0.5, 0.7 and 0.9.
name: relate
forms:
  full: {datasets: 300, separations: "1.65,2.2,3.05"}
  quick: {datasets: 1, separations: "2.2"}

study:
  _target_: experiments.studies.relate.recover
  units: 1000
  separation: 2.2
  datasets: ${forms.${form}.datasets}

summary:
  by: [study.separation, variable]
  values: [bias, covered, bias_hard, covered_hard, entropy]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.separation: ${forms.${form}.separations}
