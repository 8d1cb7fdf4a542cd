# @package _global_
# The default: one model on one data set, for K from the first of `components` to the second.
name: select
components: ["${k}", "${k}"]

study:
  _target_: experiments.studies.common.selection
  data: ${data}
  model: ${model}
  trainer: ${trainer}
  components: ${components}

summary:
  by: [requested_k]
  values: [bic]
