_target_: torchmix.EMTrainer
progress: false
