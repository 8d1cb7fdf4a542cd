# Writes the studies' data sets from their public R packages. Usage: Rscript export.R FOLDER
# Needs yeastCC and gaschYHS from Bioconductor, and kohonen, CORM and lcmm from CRAN.
folder <- file.path(commandArgs(trailingOnly = TRUE)[1], "data")
dir.create(folder, recursive = TRUE, showWarnings = FALSE)
save_table <- function(table, name) write.csv(table, file.path(folder, name), row.names = FALSE, na = "")
by_gene <- function(values, genes = rownames(values), ...) data.frame(gene = genes, ..., values, check.names = FALSE)

data(yeastCC, package = "yeastCC")
data(orf800, package = "yeastCC")
data(yeast, package = "kohonen")
alpha <- Biobase::exprs(yeastCC)
alpha <- alpha[, startsWith(colnames(alpha), "alpha")]
cycling <- by_gene(alpha[orf800, ], phase = yeast$class[match(orf800, rownames(yeast$alpha))])
save_table(by_gene(alpha), "spellman_genome.csv")
save_table(cycling, "spellman_800.csv")
save_table(cycling[complete.cases(cycling), ], "spellman_613.csv")

data(gaschYHS, package = "gaschYHS")
save_table(by_gene(Biobase::exprs(gaschYHS)[, 1:8]), "gasch_heat_shock.csv")

data(BreastCancer, package = "CORM")
type <- ifelse(BreastCancer$designMatrix[, 2] == 0, "IDC", "ILC")
save_table(by_gene(BreastCancer$normalizedData), "breast_cancer.csv")
save_table(data.frame(sample = colnames(BreastCancer$normalizedData), type), "breast_cancer_samples.csv")

data(YeastCellCycle, package = "CORM")
times <- 7 * (0:15)
values <- matrix(YeastCellCycle$normalizedData.sample[, 1, ], ncol = 16, dimnames = list(NULL, times))
splines <- matrix(YeastCellCycle$designMatrix[1, , ], nrow = 16, dimnames = list(NULL, paste0("b", 1:9)))
save_table(by_gene(values, sprintf("g%03d", 1:256)), "yeast_256.csv")
save_table(data.frame(sample = times, time = times, splines), "yeast_256_samples.csv")

data(paquid, package = "lcmm")
save_table(paquid[c("ID", "age", "IST", "MMSE", "CESD", "CEP", "male")], "paquid.csv")
save_table(paquid, "paquid_full.csv")
