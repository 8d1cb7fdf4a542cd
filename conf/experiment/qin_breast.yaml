# @package _global_
# Qin and Self: BIC and BMV for the breast cancer genes.
defaults:
  - override /data: breast_cancer
  - override /mean: linear

name: qin_breast
forms:
  full: {components: [2, 16], replicates: 100}
  quick: {components: [2, 3], replicates: 5}
mean:
  formula: type

study:
  _target_: experiments.studies.qin.breast
  data: ${data}
  model: ${model}
  trainer: ${trainer}
  components: ${forms.${form}.components}
  replicates: ${forms.${form}.replicates}

summary:
  by: [requested_k]
  values: [bic, bmv_units, bmv_samples]
