# @package _global_
# How often each check of a fit fails: on ten right models, and on data with its own fault.
name: checks
forms:
  full: {datasets: 20}
  quick: {datasets: 1}

study:
  _target_: experiments.studies.checks.rates
  units: 300
  datasets: ${forms.${form}.datasets}

summary:
  by: [check, faulty]
  values: [failed]
