# @package _global_
# tm.analyze on data with one class and with three to six, beside plain fits and the peers.
name: blind
forms:
  full: {datasets: 20, settings: "intercept,slope,skewed,serial,counts", real: "false,true", peers: [fit, scikit-learn, Mclust]}
  quick: {datasets: 1, settings: slope, real: "true", peers: []}

study:
  _target_: experiments.studies.blind.compare
  setting: intercept
  real: false
  datasets: ${forms.${form}.datasets}
  peers: ${forms.${form}.peers}

summary:
  by: [study.setting, study.real, method]
  values: [right, k, ari, shortfall]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.setting: ${forms.${form}.settings}
      study.real: ${forms.${form}.real}
