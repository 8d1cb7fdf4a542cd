_target_: torchmix.simulate.time_course
n_units: 600
