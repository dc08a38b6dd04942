// A tracer in a stream with transient storage (Bencala and Walters 1983).
//
//   dC/dt = -u dC/dx + D d2C/dx2 + lambda (background - C) + alpha (C_S - C)    in the channel
//   dC_S/dt = alpha (A / A_S) (C - C_S)                                         in the storage zone
//   log(y) ~ N(log(C), sigma^2)
//
// Both zones start at the background. At x = 0, C is at a plateau during the injection and at the background after it.
// Distances are in metres below that point and times are in hours, which may be uneven. The rates are per second.
//
//   pse.StanModel("sr ~ 1", samples, stan_file=..., extra_data={"x": "x_m", "hour": "hour", "background": 0.13,
//                 "plateau": 1.73, "injection_start": 8.4, "injection_end": 11.4})
//
// A further zone, such as a bed that sorbs the tracer, is one more element of `exchange` and of `capacity` below.
// If u x / D is over 500 at a station, see the note on sharp fronts in functions/breakthrough.stan.
//
// The source has no errors or priors, so these are ours: wide ones for a small stream. It has its own values in each
// reach, where this program has one uniform reach, which is solved without a grid. lambda is its lateral inflow
// q_L / A, which here dilutes the tracer but does not speed the flow. One tracer cannot tell that dilution from a
// lasting uptake, nor storage from sorption, so for a reactive tracer lambda, alpha and A_S / A include those too.
functions {
  #include functions/breakthrough.stan
}
data {
  int<lower=0> N;
  vector<lower=0>[N] y; // concentration
  vector<lower=0>[N] x;
  vector[N] hour;

  real<lower=0> background; // It must be above zero, since the errors are proportional.
  real<lower=background> plateau;
  real injection_start;
  real<lower=injection_start> injection_end;
}
transformed data {
  vector[N] since_start = 3600 * (hour - injection_start);
  vector[N] since_end = 3600 * (hour - injection_end);
}
parameters {
  real<lower=0> u; // the channel's speed Q / A, in m/s
  real<lower=0> D; // dispersion, in m2/s
  real<lower=0> alpha; // exchange with the storage zone
  real<lower=0> area_ratio; // A_S / A, the storage zone's cross-section over the channel's
  real<lower=0> lambda; // dilution and any lasting loss
  real<lower=0> sigma;
}
transformed parameters {
  vector[N] C; // in the channel, at each row's place and time
  {
    vector[1] exchange = [alpha]';
    vector[1] capacity = [area_ratio]';

    // The equations are linear, so the injection is a step up at its start less a step up at its end.
    vector[N] rise = breakthrough(x, since_start, u, D, lambda, exchange, capacity);
    vector[N] fall = breakthrough(x, since_end, u, D, lambda, exchange, capacity);
    C = background + (plateau - background) * fmax(rise - fall, 0);
  }
}
model {
  u ~ lognormal(log(0.1), 1.5);
  D ~ lognormal(log(0.5), 1.5);
  alpha ~ lognormal(log(1e-4), 1.5);
  area_ratio ~ lognormal(log(0.5), 1.5);
  lambda ~ lognormal(log(1e-5), 1.5);
  sigma ~ normal(0, 0.5);

  y ~ lognormal(log(C), sigma);
}
generated quantities {
  real storage_hours = area_ratio / alpha / 3600; // the mean length of a stay in the storage zone
  vector[N] y_mean = C * exp(square(sigma) / 2);
  vector[N] y_rep;
  vector[N] log_lik;
  for (i in 1 : N) {
    y_rep[i] = lognormal_rng(log(C[i]), sigma);
    log_lik[i] = lognormal_lpdf(y[i] | log(C[i]), sigma);
  }
}
