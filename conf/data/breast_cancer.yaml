_target_: experiments.datasets.read
file: breast_cancer.csv
samples: breast_cancer_samples.csv
