_target_: experiments.datasets.read
file: gasch_heat_shock.csv
