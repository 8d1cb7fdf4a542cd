_target_: experiments.datasets.read
file: spellman_613.csv
standardize: true
