_target_: experiments.datasets.paquid
