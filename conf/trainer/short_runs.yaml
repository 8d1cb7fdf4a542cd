# Plain starts that are raced, without moves.
_target_: torchmix.EMTrainer
starts: 8
tol: 1.0e-7
progress: false
