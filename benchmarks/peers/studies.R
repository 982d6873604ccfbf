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

packages <- c(opt_federov = "AlgDesign", od_rc = "OptimalDesign")

request <- jsonlite::read_json("request.json", simplifyVector = TRUE)
reply <- if (requireNamespace(packages[[request$driver]], quietly = TRUE)) {
  set.seed(request$seed)
  get(request$driver)(request)
}
jsonlite::write_json(reply, "reply.json", auto_unbox = TRUE, digits = NA, null = "null")
