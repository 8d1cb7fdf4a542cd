# The strategy of Grün, Scharl and Leisch.
_target_: torchmix.EMTrainer
starts: 10
start_method: random
short_tol: 1.0e-2
tol: 1.0e-6
min_weight: 0.005
accelerate: false
progress: false
