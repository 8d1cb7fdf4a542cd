# @package _global_
# Three classes with a random intercept, in each family: how often 95% intervals hold the truth.
name: outcomes
forms:
  full:
    datasets: 60
    families: poisson,negative_binomial,zero_inflated_poisson,zero_inflated_negative_binomial,binomial,censored,probit,logit,box_cox
  quick: {datasets: 1, families: probit}

study:
  _target_: experiments.studies.outcomes.coverage
  family: poisson
  patients: 500
  datasets: ${forms.${form}.datasets}

summary:
  by: [study.family]
  values: [covered, error]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.family: ${forms.${form}.families}
