# Rscript at_defaults.R SAMPLER FOLDER CHAINS WARMUP DRAWS
# Reads data.csv and priors.json from the folder, and writes there the kept draws and the CPU seconds.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]
chains <- as.numeric(arguments[3])
warmup <- as.numeric(arguments[4])
draws <- as.numeric(arguments[5])
data <- read.csv(file.path(folder, "data.csv"))
priors <- jsonlite::fromJSON(file.path(folder, "priors.json"))
cpu <- function() sum(proc.time()[1:2])
compiling <- 0

# Parameter expansion, which its course notes advise for variances, gives half-t priors as ours are.
with_mcmcglmm <- function(chain) {
  effects <- list(V = diag(2) * 2 / 3, nu = 3, alpha.mu = c(0, 0), alpha.V = diag(priors$spreads^2))
  out <- MCMCglmm::MCMCglmm(
    cholesterol ~ age + sex + time, random = ~ us(1 + time):subject, data = transform(data, subject = factor(subject)),
    prior = list(R = list(V = 1, nu = 0.002), G = list(G1 = effects)),
    nitt = warmup + draws, burnin = warmup, thin = 1, verbose = FALSE
  )
  v <- out$VCV
  cbind(out$Sol, sqrt(v[, 1]), sqrt(v[, 4]), v[, 2] / sqrt(v[, 1] * v[, 4]), sqrt(v[, 5]))
}

# On the scale where the outer cut-offs are 0 and 1. The step gives the acceptance rate that its manual advises.
with_mcmcoprobit <- function(chain) {
  out <- MCMCpack::MCMCoprobit(y ~ x1 + x2 + x3, data, burnin = warmup, mcmc = draws, tune = 0.04, seed = chain)
  cbind(out[, 1:6], 1) / out[, 7]
}

with_rmvpgibbs <- function(chain) {
  terms <- cbind(1, as.matrix(data[c("x1", "x2", "x3")]))
  design <- do.call(rbind, lapply(seq_len(nrow(terms)), function(row) diag(3) %x% t(terms[row, ])))
  given <- list(p = 3, y = as.vector(t(data[c("y1", "y2", "y3")])), X = design)
  capture.output(out <- bayesm::rmvpGibbs(given, Mcmc = list(R = warmup + draws, keep = 1, nprint = 0)))
  s <- out$sigmadraw
  sd <- sqrt(s[, c(1, 5, 9)])
  cbind(out$betadraw / sd[, rep(1:3, each = 4)], s[, c(2, 3, 6)] / sd[, c(1, 1, 2)] / sd[, c(2, 3, 3)])[-seq_len(warmup), ]
}

# The Chinese restaurant process with its conjugate samplers, as in its manual. The draws are the labels.
with_nimble <- function(chain) {
  if (chain == 1) {
    before <- cpu()
    suppressMessages(library(nimble))
    code <- nimbleCode({
      z[1:n] ~ dCRP(1, size = n)
      for (k in 1:K) {
        variance[k] ~ dinvgamma(shape, scale = scale)
        mean[k] ~ dnorm(0, var = variance[k] / shrinkage)
      }
      for (i in 1:n) y[i] ~ dnorm(mean[z[i]], var = variance[z[i]])
    })
    constants <- c(priors, n = nrow(data))
    start <- list(z = rep(1, nrow(data)), variance = rep(0.1, priors$K), mean = rep(0, priors$K))
    model <- nimbleModel(code, constants, list(y = data[[1]]), start)
    sampler <- buildMCMC(configureMCMC(model, monitors = "z", print = FALSE))
    compileNimble(model)
    compiled <<- compileNimble(sampler, project = model)
    compiling <<- cpu() - before
  }
  runMCMC(compiled, niter = warmup + draws, nburnin = warmup, progressBar = FALSE)
}

set.seed(1)
packages <- c(mcmcglmm = "MCMCglmm", mcmcoprobit = "MCMCpack", rmvpgibbs = "bayesm", nimble = "nimble")
invisible(suppressMessages(loadNamespace(packages[[arguments[1]]])))
loading <- cpu()
kept <- lapply(seq_len(chains), function(chain) unclass(get(paste0("with_", arguments[1]))(chain)))
writeLines(format(cpu() - loading - compiling), file.path(folder, "seconds.txt"))
writeBin(as.double(t(do.call(rbind, kept))), file.path(folder, "draws.bin"))
