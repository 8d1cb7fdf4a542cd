# @package _global_
# Qin and Self: six clusters of 256 yeast genes, against Spellman's phases.
defaults:
  - override /data: yeast_256

name: qin_yeast
forms:
  full: {k: 6}
  quick: {k: 2}
k: ${forms.${form}.k}

study:
  _target_: experiments.studies.qin.yeast
  data: ${data}
  trainer: ${trainer}
  k: ${k}

summary:
  by: [cluster, phase]
  values: [genes, ari, log_likelihood]
