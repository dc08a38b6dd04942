/**
 * Log density of a prior that is passed as data. pystaneco/core/priors.py has the same codes.
 *
 * @param prior The family's code, then its arguments as Stan takes them.
 */
real prior_lpdf(real x, data vector prior) {
  if (prior[1] == 1) {
    return normal_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 2) {
    return normal_lpdf(x | 0, prior[2]) + log(2.0);
  } else if (prior[1] == 3) {
    return lognormal_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 4) {
    return gamma_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 5) {
    return inv_gamma_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 6) {
    return exponential_lpdf(x | prior[2]);
  } else if (prior[1] == 7) {
    return cauchy_lpdf(x | 0, prior[2]) + log(2.0);
  } else if (prior[1] == 8) {
    return beta_lpdf(x | prior[2], prior[3]);
  } else if (prior[1] == 11) {
    return weibull_lpdf(x | prior[2], prior[3]);
  } else {
    return uniform_lpdf(x | prior[2], prior[3]);
  }
}

/** Log density of log(x), for a positive x that has this prior. */
real log_scale_prior_lpdf(real log_x, data vector prior) {
  return prior_lpdf(exp(log_x) | prior) + log_x;
}

/**
 * A positive number that is exponential in z below `knee` and linear above it. Variances that trade off
 * against each other then do so along a straight line, which a dense metric can follow.
 */
real soft_positive(real z, data real knee) {
  return knee * log1p_exp(z);
}

/** Log density of z, where soft_positive(z, knee) has this prior. */
real soft_scale_prior_lpdf(real z, data real knee, data vector prior) {
  return prior_lpdf(soft_positive(z, knee) | prior) + log(knee) + log_inv_logit(z);
}
