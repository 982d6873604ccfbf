# Drivers for the rows of studies.py: read request.json and write reply.json.

timed <- function(expression) {
  start <- Sys.time()
  list(value = expression, seconds = as.numeric(Sys.time() - start, units = "secs"))
}

opt_federov <- function(request) {
  candidates <- as.data.frame(request$candidates)
  run <- timed(AlgDesign::optFederov(~ . - 1, candidates, request$n, nRepeats = request$starts))
  list(seconds = run$seconds, rows = run$value$rows - 1)
}

od_rc <- function(request) {
  options(rgl.useNULL = TRUE)
  run <- timed(OptimalDesign::od_RC(
    request$candidates, b = request$total, A = t(request$costs), bin = TRUE,
    t.max = request$seconds, echo = FALSE, track = FALSE
  ))
  list(seconds = run$seconds, rows = which(run$value$w.best > 0) - 1)
}

# These are so quick that loading their code would count, so each is called once beforehand.
timed_again <- function(call) {
  call()
  timed(call())
}

tpopt <- function(request) {
  curves <- list(
    function(x, b) b[1] + b[2] * x,
    function(x, b) b[1] + b[2] * x * (b[3] - x),
    function(x, b) b[1] + b[2] * x / (b[3] + x),
    function(x, b) b[1] + b[2] / (1 + exp((b[3] - x) / b[4]))
  )
  values <- list(c(60, 0.56), c(60, 7 / 2250, 600), c(60, 294, 25), c(49.62, 290.51, 150, 45.51))
  pairs <- lower.tri(diag(4)) / 6
  run <- timed_again(function() {
    rodd::tpopt(seq(0, 500, 100), eta = curves, theta.fix = values, p = pairs)
  })
  list(seconds = run$seconds, x = run$value$x, w = run$value$w)
}

opt_design <- function(request) {
  curves <- DoseFinding::Mods(
    linear = NULL, emax = 25, exponential = 85, linlog = NULL, logistic = c(50, 10.8811),
    doses = request$doses, addArgs = list(off = 1), placEff = 0, maxEff = 0.4
  )
  run <- timed_again(function() {
    DoseFinding::optDesign(
      curves, rep(0.2, 5), designCrit = "Dopt&TD", Delta = request$effect,
      optimizer = request$optimizer
    )
  })
  list(seconds = run$seconds, x = request$doses, w = run$value$design)
}

samp_size <- function(request) {
  curves <- DoseFinding::Mods(
    linear = NULL, emax = 25, exponential = 85, linlog = NULL, logistic = c(50, 10.8811),
    doses = request$doses, addArgs = list(off = 1), placEff = 0, maxEff = 0.4
  )
  run <- timed_again(function() {
    DoseFinding::sampSizeMCT(
      upperN = 80, contMat = DoseFinding::optContr(curves, w = 1), altModels = curves, power = 0.8,
      sumFct = min, alRatio = rep(1, length(request$doses)), sigma = request$sigma
    )
  })
  list(seconds = run$seconds, n = sum(run$value$samp.size))
}

cea <- function(request) {
  run <- timed(idefix::CEA(
    lvls = rep(3, 6), coding = rep("E", 6), n.sets = request$sets, n.alts = 3,
    par.draws = request$draws, parallel = FALSE
  ))
  list(seconds = run$seconds, rows = unname(run$value$BestDesign$design))
}

packages <- c(
  opt_federov = "AlgDesign", od_rc = "OptimalDesign", tpopt = "rodd", opt_design = "DoseFinding",
  samp_size = "DoseFinding", cea = "idefix"
)

request <- jsonlite::read_json("request.json", simplifyVector = TRUE)
reply <- if (requireNamespace(packages[[request$driver]], quietly = TRUE)) {
  set.seed(request$seed)
  get(request$driver)(request)
}
jsonlite::write_json(reply, "reply.json", auto_unbox = TRUE, digits = NA, null = "null")
