# Times one job in spatialreg, from a frame and ready weights to standard errors.
# Usage: Rscript spatialreg.R folder job method repeats
# Prints the median seconds and the log-likelihood.
suppressMessages({library(spatialreg); library(spdep)})
args <- commandArgs(TRUE)
job <- args[2]; method <- args[3]; repeats <- as.integer(args[4])
data <- read.csv(file.path(args[1], "data.csv"))
links <- read.csv(file.path(args[1], "links.csv"))
formula <- reformulate(setdiff(names(data), "y"), "y")

weights_on <- function(n) {
  kept <- links[links$i <= n & links$j <= n, ]
  nb <- lapply(unname(split(kept$j, factor(kept$i, 1:n))), function(j) if (length(j)) sort(j) else 0L)
  values <- if (all(kept$weight == 1)) NULL else unname(split(kept$weight, factor(kept$i, 1:n)))
  w <- nb2listw(structure(nb, class = "nb", region.id = as.character(1:n)), glist = values, zero.policy = TRUE)
  # Symmetrising dense weights takes spatialreg far longer than the eigenvalues of an asymmetric matrix do.
  if (!is.null(values)) attr(w$weights, "glistsym") <- FALSE
  w
}
median_time <- function(work) median(replicate(repeats, system.time(work())[["elapsed"]]))

if (job %in% c("SAR", "SEM", "SAC")) {
  w <- weights_on(nrow(data))
  fitter <- list(SAR = lagsarlm, SEM = errorsarlm, SAC = sacsarlm)[[job]]
  seconds <- median_time(function() fit <<- suppressWarnings(fitter(formula, data, w, method = method)))
} else if (job == "bayes") {  # prints the effective draws of rho in place of the log-likelihood
  w <- weights_on(nrow(data))
  seconds <- median_time(function() draws <<- spBreg_lag(formula, data, w, control = list(ldet_method = "SE_classic")))
  cat(sprintf("%.6f %.1f\n", seconds, coda::effectiveSize(draws[, "rho"])))
  quit()
} else {  # one new row, by the predictor that `job` names; power = FALSE is its faster way
  n <- nrow(data)
  fit <- do.call(lagsarlm, list(formula, data[-n, ], weights_on(n - 1), method = method, zero.policy = TRUE))
  w <- weights_on(n)
  seconds <- median_time(function() {
    suppressWarnings(predict(fit, newdata = data[n, ], listw = w, pred.type = job, power = FALSE, zero.policy = TRUE))
  })
}
cat(sprintf("%.6f %.8f\n", seconds, as.numeric(logLik(fit))))
