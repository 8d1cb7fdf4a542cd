defaults:
  - _self_
  - data: time_course
  - model: gaussian
  - mean: thin_plate
  - covariance: spherical
  - trainer: default
  - launcher: local
  - experiment: select

# Each experiment has a full and a quick form, whose sizes stand under `forms`.
form: full
output: runs
k: 3
# Sweep this for repeats. Like every setting, it changes the run's seed.
repeat: 0
threads: 1

hydra:
  run:
    dir: ${output}/${name}/logs/${now:%Y%m%d-%H%M%S}
  sweep:
    dir: ${output}/${name}/logs/${now:%Y%m%d-%H%M%S}
  job:
    chdir: false
