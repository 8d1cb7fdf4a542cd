# @package _global_
# Grün et al.: the 613 cell-cycle genes, penalised and unpenalised, K from 4 to 20.
defaults:
  - override /data: spellman_613

name: gruen_yeast
forms:
  full: {components: [4, 20], df: [6, 18], repeat: "0,1,2,3,4"}
  quick: {components: [4, 5], df: [11, 11], repeat: "0"}

study:
  _target_: experiments.studies.gruen.yeast
  data: ${data}
  trainer: ${trainer}
  components: ${forms.${form}.components}
  df: ${forms.${form}.df}

summary:
  by: [repeat, model, start]
  values: [bic, components, df]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      repeat: ${forms.${form}.repeat}
