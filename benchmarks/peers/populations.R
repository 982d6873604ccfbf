# Drivers for the rows of populations.py: read request.json and write reply.json.
# Each reports minus the log determinant of the total information.

now <- function() as.numeric(Sys.time())

oral <- function(t, dose, cl, v, ka) dose * ka / (v * ka - cl) * (exp(-cl / v * t) - exp(-ka * t))

daily <- function(t, dose, cl, v, ka) {
  given <- floor(t / 24) + 1
  left <- function(k) exp(-k * (t %% 24)) * expm1(-24 * k * given) / expm1(-24 * k)
  dose * ka / (v * ka - cl) * (left(cl / v) - left(ka))
}

load_c <- function(name, lines) {
  writeLines(lines, paste0(name, ".c"))
  system2(file.path(R.home("bin"), "R"), c("CMD", "SHLIB", paste0(name, ".c")), stdout = FALSE)
  dyn.load(paste0(name, .Platform$dynlib.ext))
}

# Two compartments in C. With q = 0 they are one; the clearance changes at 144 hours.
compile_rates <- function() {
  load_c("rates", c(
    "static double p[6];",
    "void set(void (*fill)(int *, double *)) { int n = 6; fill(&n, p); }",
    "void rates(int *n, double *t, double *y, double *dy, double *out, int *ip) {",
    "  double flow = p[4] * (y[1] / p[2] - y[2] / p[5]);",
    "  dy[0] = -p[3] * y[0];",
    "  dy[1] = p[3] * y[0] - (*t < 144 ? p[0] : p[1]) * y[1] / p[2] - flow;",
    "  dy[2] = flow;",
    "}"
  ))
}

# Target-mediated disposition in C. The parameters are in the order of populations.py.
compile_binding <- function() {
  load_c("binding", c(
    "#include <math.h>",
    "static double p[10];",
    "void set(void (*fill)(int *, double *)) { int n = 10; fill(&n, p); }",
    "void binding(int *n, double *t, double *y, double *dy, double *out, int *ip) {",
    "  double excess = y[1] / p[1] - y[3] - p[7];",
    "  double unbound = (excess + sqrt(excess * excess + 4 * p[7] * y[1] / p[1])) / 2;",
    "  double bound = y[3] * unbound / (p[7] + unbound);",
    "  dy[0] = -p[5] * y[0];",
    "  dy[2] = p[2] * (unbound - y[2] / p[3]);",
    "  dy[1] = p[4] * p[5] * y[0] - dy[2] - p[0] * unbound - p[9] * p[1] * bound;",
    "  dy[3] = p[8] * (p[6] - y[3]) - (p[9] - p[8]) * bound;",
    "  out[0] = unbound;",
    "}"
  ))
}

target_mediated <- function() {
  compile_binding()
  days <- c(0.0417, 0.25, 0.5, 1, 3, 7, 14, 21, 28, 35, 42, 49, 56)
  subject <- function(x, a, bpop, b, bocc) {
    c(
      bpop[1] * exp(b[1]), bpop[2] * exp(b[2]), bpop[3] * exp(b[3]), bpop[4] * exp(b[4]),
      bpop[5] * exp(b[5]), bpop[6] * exp(b[6]), bpop[7] * exp(b[7]), bpop[8] * exp(b[8]),
      bpop[9] * exp(b[9]), bpop[10] * exp(b[10]), a[1], a[2]
    )
  }
  logarithms <- function(model_switch, xt, parameters, poped.db) {
    p <- unname(parameters)
    path <- deSolve::ode(
      c(p[11] * p[12], p[11] * (1 - p[12]), 0, p[7]), c(0, days), "binding", p[1:10],
      dllname = "binding", initfunc = "set", nout = 1
    )
    list(y = cbind(log(path[cbind(match(xt, path[, 1]), 4 + drop(model_switch))])), poped.db = poped.db)
  }
  with_errors <- function(model_switch, xt, parameters, epsi, poped.db) {
    found <- logarithms(model_switch, xt, parameters, poped.db)
    found$y <- found$y + (model_switch == 1) * epsi[, 1] + (model_switch == 2) * epsi[, 2]
    found
  }
  PopED::create.poped.database(
    ff_fun = logarithms, fg_fun = subject, fError_fun = with_errors, m = 4, groupsize = 6,
    bpop = c(0.3, 3, 0.2, 3, 0.7, 0.5, 0.1, 0.015, 10, 0.05), sigma = c(0.04, 0.0225),
    d = c(0.09, 0.09, 0.04, 0.04, 0.04, 0.16, 0.09, 0.09, 0.04, 0.04), xt = rep(days, 2),
    model_switch = rep(1:2, each = 13), a = cbind(c(100, 300, 600, 1000), c(0, 0, 0, 1))
  )
}

integrated <- function(t, dose, constants) {
  doses <- data.frame(var = "gut", time = seq(0, max(t), 24), value = dose, method = "add")
  path <- deSolve::ode(
    c(gut = 0, body = 0, deep = 0), sort(unique(c(t, doses$time, max(t) + 1))), "rates", constants,
    dllname = "rates", initfunc = "set", events = list(data = doses)
  )
  path[match(t, path[, "time"]), "body"] / constants[3]
}

# `curve` maps the times and a subject's parameters to the concentrations.
database <- function(curve, subject, ...) {
  predictions <- function(model_switch, xt, parameters, poped.db) {
    list(y = cbind(curve(drop(xt), parameters)), poped.db = poped.db)
  }
  PopED::create.poped.database(
    ff_fun = predictions, fg_fun = subject, fError_fun = PopED::feps.add.prop, ...
  )
}

three_effects <- function(x, a, bpop, b, bocc) {
  c(cl = bpop[1] * exp(b[1]), v = bpop[2] * exp(b[2]), ka = bpop[3] * exp(b[3]), dose = a[1])
}

two_groups <- function(curve, subject, ...) {
  database(
    curve, subject, bpop = c(3.75, 72.8, 0.25), d = c(0.0625, 0.09, 0.09), sigma = c(0.04, 5e-6),
    notfixed_sigma = c(0, 0), m = 2, groupsize = 20, xt = c(1, 2, 8, 240, 245),
    minxt = c(0, 0, 0, 240, 240), maxxt = c(10, 10, 10, 248, 248), bUseGrouped_xt = 1,
    a = cbind(c(20, 40)), mina = 0, maxa = 200, ...
  )
}

studies <- list(
  target_mediated = target_mediated,
  warfarin = function() {
    database(
      function(t, p) oral(t, p[4], p[1], p[2], p[3]), three_effects, bpop = c(0.15, 8, 1),
      d = c(0.07, 0.02, 0.6), sigma = c(0.01, 0.25), groupsize = 32, a = 70,
      xt = c(0.5, 1, 2, 6, 24, 36, 72, 120), minxt = 0, maxxt = 120
    )
  },
  daily = function() two_groups(function(t, p) daily(t, 0.9 * p[4], p[1], p[2], p[3]), three_effects),
  two_compartments = function() {
    compile_rates()
    subject <- function(x, a, bpop, b, bocc) {
      c(cl = bpop[1] * exp(b[1]), v1 = bpop[2], ka = bpop[3] * exp(b[2]), q = bpop[4], v2 = bpop[5])
    }
    database(
      function(t, p) integrated(t, 100, p[c(1, 1:5)]), subject, bpop = c(10, 100, 1, 3, 40),
      d = c(0.0225, 0.0625), sigma = c(0.01, 0.0025), groupsize = 20, minxt = 0, maxxt = 144,
      xt = c(48, 50, 55, 65, 70, 85, 90, 120), discrete_xt = list(0:144)
    )
  },
  occasions = function() {
    compile_rates()
    subject <- function(x, a, bpop, b, bocc) {
      c(
        early = bpop[1] * exp(b[1] + bocc[1, 1]), late = bpop[1] * exp(b[1] + bocc[1, 2]),
        v = bpop[2] * exp(b[2]), ka = bpop[3] * exp(b[3]), dose = a[1]
      )
    }
    two_groups(function(t, p) integrated(t, p[5], c(p[1:4], 0, 1)), subject, docc = cbind(0, 0.09, 0))
  }
)

evaluate <- function(request) {
  study <- studies[[request$study]]()
  start <- now()
  list(loss = -PopED::evaluate_design(study)$ofv, seconds = now() - start)
}

# PopED's criterion is watched, so that a search can be stopped with its best value.
optimize <- function(request) {
  study <- studies[[request$study]]()
  start <- now()
  best <- -Inf
  late <- structure(list(), class = c("late", "condition"))
  watch <- function(value) {
    best <<- max(best, value, na.rm = TRUE)
    if (now() - start > request$seconds) signalCondition(late)
  }
  trace("ofv_fim", exit = bquote(.(watch)(returnValue(NA))), print = FALSE, where = asNamespace("PopED"))
  tryCatch(
    PopED::poped_optim(study, opt_xt = TRUE, opt_a = request$study == "daily"),
    late = function(condition) NULL
  )
  list(loss = -best, seconds = now() - start)
}

# PFIM estimates the error's standard deviation, which adds log(4 × its variance) to the log det.
fedorov_wynn <- function(request) {
  library(PFIM)
  effect <- function(name, mu, variance) {
    ModelParameter(name = name, distribution = LogNormal(mu = mu, omega = sqrt(variance)))
  }
  first <- c(0.5, 6, 72)
  arm <- Arm(
    name = "arm", size = 32,
    administrations = list(Administration(outcome = "RespPK", timeDose = 0, dose = 70)),
    samplingTimes = list(SamplingTimes(outcome = "RespPK", samplings = first)),
    administrationsConstraints = list(AdministrationConstraints(outcome = "RespPK", doses = list(70))),
    samplingTimesConstraints = list(SamplingTimeConstraints(
      outcome = "RespPK", initialSamplings = request$times, fixedTimes = numeric(0),
      numberOfsamplingsOptimisable = 3
    ))
  )
  start <- now()
  found <- run(Optimization(
    name = "sparse", fimType = "population", outputs = list("RespPK"),
    modelEquations = list(RespPK = "dose_RespPK*ka/(V*ka-Cl)*(exp(-Cl/V*t)-exp(-ka*t))"),
    modelParameters = list(effect("Cl", 0.15, 0.07), effect("V", 8, 0.02), effect("ka", 1, 0.6)),
    modelError = list(Proportional(output = "RespPK", sigmaSlope = 0.1)),
    designs = list(Design(name = "design", arms = list(arm), numberOfArms = 32)),
    optimizer = "FedorovWynnAlgorithm",
    optimizerParameters = list(
      elementaryProtocols = list(first), numberOfSubjects = 32, proportionsOfSubjects = 1,
      showProcess = FALSE
    )
  ))
  list(seconds = now() - start, loss = log(0.04) - log(det(getFisherMatrix(found)$fisherMatrix)))
}

request <- jsonlite::read_json("request.json", simplifyVector = TRUE)
package <- if (request$driver == "fedorov_wynn") "PFIM" else "PopED"
reply <- if (requireNamespace(package, quietly = TRUE) && requireNamespace("deSolve", quietly = TRUE)) {
  set.seed(request$seed)
  get(request$driver)(request)
}
jsonlite::write_json(reply, "reply.json", auto_unbox = TRUE, digits = NA, null = "null")
