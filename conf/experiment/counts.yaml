# @package _global_
# Low counts with unequal library sizes: a negative binomial mixture beside a Gaussian one on logs.
name: counts
forms:
  full: {abundance: "1,5", datasets: 10, genes: 2000}
  quick: {abundance: "5", datasets: 1, genes: 200}

study:
  _target_: experiments.studies.counts.compare
  trainer: ${trainer}
  abundance: 5
  genes: ${forms.${form}.genes}
  datasets: ${forms.${form}.datasets}

summary:
  by: [study.abundance, model]
  values: [ari]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      study.abundance: ${forms.${form}.abundance}
