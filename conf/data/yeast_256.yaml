_target_: experiments.datasets.read
file: yeast_256.csv
samples: yeast_256_samples.csv
