# @package _global_
# Grün et al.: 27 settings of simulated genes, from the true labels and from blind starts.
# The 50 data sets of a setting are five repeats of ten, so that runs are short.
name: gruen_simulation
forms:
  full: {gene_sd: "0.1,0.3,0.5", noise_genes: "100,500,1000", noise_sd: "0,1,2", datasets: 10, repeat: "0,1,2,3,4"}
  quick: {gene_sd: "0.1", noise_genes: "100", noise_sd: "1", datasets: 1, repeat: "0"}

study:
  _target_: experiments.studies.gruen.simulation
  gene_sd: 0.1
  noise_genes: 100
  noise_sd: 1
  datasets: ${forms.${form}.datasets}

summary:
  by: [study.gene_sd, model, start]
  values: [ari, reaches_truth, components]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      repeat: ${forms.${form}.repeat}
      study.gene_sd: ${forms.${form}.gene_sd}
      study.noise_genes: ${forms.${form}.noise_genes}
      study.noise_sd: ${forms.${form}.noise_sd}
