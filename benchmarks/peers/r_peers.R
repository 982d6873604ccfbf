# Drivers for the peers written in R: read request.json and write reply.json.
# Each driver returns a function that makes one timed call with a given seed.

timed <- function(expression) {
  start <- Sys.time()
  list(value = expression, seconds = as.numeric(Sys.time() - start, units = "secs"))
}

# The logistic model's locally D-optimal design on the whole line, in closed form. Where it
# leaves the region it overstates the regret, but not at the best design's worst cases.
local_logistic <- function(param) {
  list(x = param[1] + c(-1, 1) * 1.5434046384 / param[2], w = c(0.5, 0.5))
}

icaod <- function(case, settings) {
  theta <- do.call(rbind, case$theta)
  # Its own C++ information matrices are faster than those that it derives from a formula.
  model <- list(fimfunc = getExportedValue("ICAOD", settings$information))
  search <- list(lx = case$region$x[1], ux = case$region$x[2], k = settings$k, iter = settings$iter)
  box <- function(...) {
    inner <- list(optslist = list(maxeval = settings$maxeval))
    list(lp = unname(theta[, 1]), up = unname(theta[, 2]), crt.minimax.control = inner, ...)
  }
  parameters <- switch(case$uncertainty,
    local = list(inipars = unname(theta[, 1])),
    minimax = box(),
    regret = box(standardized = TRUE, localdes = local_logistic),
    bayes = list(prior = ICAOD::uniform(unname(theta[, 1]), unname(theta[, 2])), npar = nrow(theta))
  )
  solver <- switch(case$uncertainty, local = ICAOD::locally, bayes = ICAOD::bayes, ICAOD::minimax)
  function(seed) {
    quiet <- list(rseed = 100 + seed, trace = FALSE, plot_cost = FALSE, plot_sens = FALSE)
    control <- modifyList(quiet, settings$control)
    # Without a stopping rule, the design is verified once, at the end.
    if (is.null(control$checkfreq)) control$checkfreq <- Inf
    run <- timed(do.call(solver, c(model, search, parameters, list(ICA.control = control))))
    last <- run$value$evol[[length(run$value$evol)]]
    list(
      seconds = run$seconds, points = last$x, weights = last$w, bound = last$sens$ELB,
      iterations = last$iter
    )
  }
}

# The candidates' information factors arrive in a file, column by column, and are not timed.
optimal_design <- function(case, settings) {
  factors <- readBin(settings$file, "double", prod(settings$shape))
  dim(factors) <- settings$shape
  contrast <- if (case$criterion == "c") settings$contrast
  function(seed) {
    set.seed(seed)
    run <- timed(
      if (is.null(case$n)) {
        OptimalDesign::od_REX(
          factors, case$criterion, h = contrast, t.max = 600, echo = FALSE, track = FALSE
        )
      } else {
        OptimalDesign::od_KL(factors, case$n, t.max = settings$seconds, echo = FALSE, track = FALSE)
      }
    )
    list(
      seconds = run$seconds, support = run$value$supp - 1, weights = run$value$w.supp,
      bound = run$value$eff.best
    )
  }
}

# The rule of repeats.py.
repeated <- function(call, rule) {
  calls <- list()
  spent <- 0
  while (length(calls) < rule$least || (length(calls) < rule$most && spent < rule$seconds)) {
    latest <- call(length(calls))
    spent <- spent + latest$seconds
    calls <- c(calls, list(latest))
  }
  calls
}

installed <- function(package) requireNamespace(package, quietly = TRUE)

if (!installed("jsonlite")) stop("the R package jsonlite is needed to run the peers in R")
request <- jsonlite::read_json("request.json", simplifyVector = TRUE)
request <- rapply(request, as.numeric, "integer", how = "replace")
reply <- if (installed(request$package)) {
  driver <- switch(request$package, ICAOD = icaod, OptimalDesign = optimal_design)
  list(
    version = paste0(packageVersion(request$package), " on R ", getRversion()),
    calls = repeated(driver(request$case, request$settings), request$rule)
  )
}
jsonlite::write_json(reply, "reply.json", auto_unbox = TRUE, digits = NA, null = "null")
