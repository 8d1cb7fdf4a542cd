# @package _global_
# The SLURM route on this machine. It starts all runs at once, so keep the sweep small.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 120
    cpus_per_task: ${threads}
