_target_: experiments.datasets.read
file: spellman_800.csv
columns: 'alpha(0|7|14|21|28|35|42|49|56|63|70|77)$'
complete: true
