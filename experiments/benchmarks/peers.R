# The R side of the benchmarks. Usage: Rscript peers.R TASK GIVEN.csv RESULT.csv
arguments <- commandArgs(trailingOnly = TRUE)
given <- read.csv(arguments[2])
suppressPackageStartupMessages({
  library(flexmix)
  library(mgcv)
  library(mclust)
})

clock <- function(work) {
  seconds <- system.time(fit <- work)[["elapsed"]]
  data.frame(seconds = seconds, log_likelihood = fit@logLik, iterations = fit@iter)
}

tasks <- list(
  splines = function() {
    clock(flexmix(value ~ s(time, k = 18) | unit, data = given, cluster = given$label,
                  model = FLXMRmgcv(), control = list(minprior = 0.005, iter.max = 5000)))
  },
  mixed = function() {
    # On these overlapping classes it runs for far longer unless stopped, so the ratio is a floor.
    clock(flexmix(value ~ time | unit, data = given, cluster = given$label,
                  model = FLXMRlmm(random = ~ time), control = list(minprior = 0, iter.max = 80)))
  },
  poisson = function() {
    # Two runs, so that the difference leaves out the set-up.
    do.call(rbind, lapply(c(1, 3), function(iterations) {
      clock(flexmix(value ~ splines::bs(time, df = 5) | unit, data = given, cluster = given$label,
                    model = FLXMRglm(family = "poisson"),
                    control = list(minprior = 0, iter.max = iterations, tolerance = 0)))
    }))
  },
  glmer = function() {
    loadNamespace("lme4")
    seconds <- system.time(
      fit <- lme4::glmer(CESD ~ age65 + male + (1 | ID), given, poisson, nAGQ = 25)
    )[["elapsed"]]
    # With several nodes, glmer leaves out the saturated log-likelihood.
    saturated <- sum(dpois(given$CESD, given$CESD, log = TRUE))
    data.frame(seconds = seconds, log_likelihood = as.numeric(logLik(fit)) + saturated)
  },
  clmm = function() {
    library(ordinal)
    given <- transform(given, HIER = ordered(HIER), ID = factor(ID))
    seconds <- system.time(
      fit <- clmm(HIER ~ age65 + male + (1 | ID), data = given, link = "probit", nAGQ = 25)
    )[["elapsed"]]
    data.frame(seconds = seconds, log_likelihood = as.numeric(logLik(fit)))
  },
  Spruce = function() as.data.frame(nlme::Spruce),
  Mclust = function() {
    seconds <- system.time(fit <- Mclust(as.matrix(given), verbose = FALSE))[["elapsed"]]
    data.frame(seconds = seconds, model = fit$modelName, k = fit$G, bic = -fit$bic)
  },
  classify = function() {
    data.frame(label = Mclust(as.matrix(given), G = 1:8, verbose = FALSE)$classification)
  },
  mclust = function() {
    values <- as.matrix(given[names(given) != "label"])
    do.call(rbind, lapply(mclust.options("emModelNames"), function(model) {
      # Two inner iterations in each M-step, as torchmix has.
      control <- emControl(tol = c(0, sqrt(.Machine$double.eps)), itmax = c(20, 2))
      seconds <- system.time(
        fit <- suppressWarnings(me(data = values, modelName = model, z = unmap(given$label), control = control))
      )[["elapsed"]]
      data.frame(model = model, seconds = seconds, log_likelihood = fit$loglik,
                 iterations = abs(attr(fit, "info")[[1]]))
    }))
  }
)
write.csv(tasks[[arguments[1]]](), arguments[3], row.names = FALSE)
