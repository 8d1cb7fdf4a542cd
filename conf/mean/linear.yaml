_target_: torchmix.means.Linear
formula: time
