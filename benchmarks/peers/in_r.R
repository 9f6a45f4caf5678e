# Rscript in_r.R SAMPLER FOLDER DF SCALE SHRINKAGE TRUNCATION CHAINS WARMUP DRAWS THIN
# Reads values.csv from the folder, and writes there the kept labels and the CPU seconds.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]
settings <- c("df", "scale", "shrinkage", "truncation", "chains", "warmup", "draws", "thin")
for (i in seq_along(settings)) assign(settings[i], as.numeric(arguments[i + 2]))
y <- as.matrix(read.csv(file.path(folder, "values.csv"), header = FALSE))
size <- ncol(y)
cpu <- function() sum(proc.time()[1:2])

# rDPGibbs always samples its hyperparameters, so its inner loop gets ranges too narrow to matter.
with_bayesm <- function(chain) {
  near <- function(value) value * c(1, 1 + 1e-5)
  base <- list(alim = near(shrinkage), nulim = near(log(df - size + 1)), vlim = near(scale / df))
  concentration <- list(power = 0, alphamin = 1, alphamax = 1 + 1e-5, n = nrow(y))
  out <- bayesm:::rDPGibbs_rcpp_loop((warmup + draws) * thin, thin, 0, y, base, FALSE, 200, concentration, 2, shrinkage, df - size, 1)
  stopifnot(abs(out$nudraw / df - 1) < 1e-3, abs(out$adraw / shrinkage - 1) < 1e-3)
  out$inddraw[-seq_len(warmup), ]
}

with_jags <- function(chain) {
  law <- if (size == 1) {
    c("y[i, 1] ~ dnorm(mu[z[i]], tau[z[i]])", "tau[k] ~ dgamma(df / 2, R[1, 1] / 2); mu[k] ~ dnorm(zero[1], shrinkage * tau[k])")
  } else {
    c("y[i, ] ~ dmnorm(mu[z[i], ], tau[z[i], , ])",
      "tau[k, 1:length(zero), 1:length(zero)] ~ dwish(R, df); m[k, 1:length(zero)] ~ dmnorm(zero, tau[k, , ])
       mu[k, 1:length(zero)] <- m[k, ] / sqrt(shrinkage)")  # JAGS has no sampler for a Wishart matrix that is scaled
  }
  code <- sprintf("model {
    for (i in 1:n) { z[i] ~ dcat(w); %s }
    for (k in 1:K) { %s; v[k] ~ dbeta(1, 1) }
    w[1] <- v[1]
    for (k in 2:K) { w[k] <- v[k] * prod(1 - v[1:(k - 1)]) }
  }", law[1], law[2])
  data <- list(y = y, n = nrow(y), K = truncation, df = df, R = diag(scale, size), zero = rep(0, size), shrinkage = shrinkage)
  start <- list(z = kmeans(y, 4 + 2 * chain, iter.max = 100)$cluster, .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain)
  before <- cpu()
  model <- rjags::jags.model(textConnection(code), data, start, n.adapt = 0, quiet = TRUE)
  compiling <<- compiling + cpu() - before
  rjags::adapt(model, warmup * thin, end.adaptation = TRUE, progress.bar = "none")
  if (model$iter() == 0) update(model, warmup * thin, progress.bar = "none")
  t(rjags::jags.samples(model, "z", draws * thin, thin, progress.bar = "none")$z[, , 1])
}

set.seed(1)
invisible(loadNamespace(if (arguments[1] == "bayesm") "bayesm" else "rjags"))
loading <- cpu()
compiling <- 0
labels <- lapply(seq_len(chains), get(paste0("with_", arguments[1])))
writeLines(format(c(cpu() - loading - compiling, loading + compiling)), file.path(folder, "seconds.txt"))
writeBin(as.integer(t(do.call(rbind, labels))), file.path(folder, "labels.bin"))
