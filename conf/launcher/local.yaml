# @package _global_
# As many processes as there are cores, each with `threads: 1`.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
    batch_size: 1
