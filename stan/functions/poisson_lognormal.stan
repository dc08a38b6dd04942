// Poisson counts with normal noise in their log rate, the noise integrated out. For any count k,
//
//   P(k | log_rate) = exp(k log_rate + k^2 variance / 2) / k! P(0 | log_rate + k variance)
//
// so one smooth function of one variable is enough. It is integrated accurately at a few points, and
// interpolated over whole vectors.

/** Chebyshev's points in (-1, 1). */
vector chebyshev_points(int count) {
  return -cos(linspaced_vector(count, 0.5, count - 0.5) * pi() / count);
}

/** The coefficients, from the constant up, of the polynomial that has these values at these points. */
vector polynomial_through(vector points, vector values) {
  int n = rows(points);
  matrix[n, n] powers = rep_matrix(1, n, n);
  for (k in 2 : n) {
    powers[ : , k] = powers[ : , k - 1] .* points;
  }
  return inverse(powers) * values;
}

/** A polynomial of degree one or more at each x, by Horner's rule. */
vector polynomial_at(vector coefficients, vector x) {
  int n = rows(coefficients);
  vector[rows(x)] value = coefficients[n] * x + coefficients[n - 1];
  for (k in 2 : n - 1) {
    value = value .* x + coefficients[n - k];
  }
  return value;
}

/**
 * How far the likeliest noise lies below count * variance: the w with w + log(w) = x.
 *
 * @param x log_rate + count * variance + log(variance).
 * @param most The largest count. Large ones would overflow exp(x), and take Newton's method.
 */
vector lognormal_peak(vector x, real most) {
  if (most <= 30) {
    return lambert_w0(exp(x));
  }
  vector[rows(x)] w = log1p_exp(x);
  vector[rows(x)] above = 1 + x;
  for (step in 1 : 3) {
    w = w ./ (1 + w) .* (above - log(w));
  }
  return w;
}

/** Laplace's approximation to the log chance of a zero, from its peak. */
vector lognormal_laplace(vector peak, real variance) {
  vector[rows(peak)] curvature = 1 + peak;
  return (-0.5 / variance) * peak .* (1 + curvature) - 0.5 * log(curvature);
}

/**
 * The same for any count. Through the chance of a zero, terms the size of count^2 would cancel, and with counts in
 * the millions no digit would be left.
 */
vector large_count_laplace(vector count, vector log_rate, vector peak, real variance) {
  vector[rows(count)] near = count + 1;
  vector[rows(count)] gap = log(peak ./ near / variance); // from `near` to the likeliest rate
  return (count .* log(near) - near - lgamma(near)) + (count .* gap - near .* expm1(gap))
         - (0.5 / variance) * square(log(near) + gap - log_rate) - 0.5 * log1p(peak);
}

/** What Laplace's approximation lacks, by the trapezoid rule. Its nodes suit each peak, and thin out to the left. */
vector lognormal_remainder(vector peak, real variance) {
  row_vector[24] even = linspaced_row_vector(24, -2.68, 5.6);
  row_vector[24] z = even - 0.8 * exp(-0.75 * even);
  row_vector[24] weight = 0.36 * (1 + 0.75 * (even - z)) / sqrt(2 * pi());
  vector[rows(peak)] rate = peak / variance;
  vector[rows(peak)] narrowing = inv(1 + peak);
  vector[rows(peak)] width = sqrt(variance * narrowing);
  matrix[rows(peak), 24] rise = append_col(append_col(rate, rate .* width), narrowing)
                                * [rep_row_vector(1, 24), z, -0.5 * square(z)];
  return log(exp(rise - rep_matrix(rate, 24) .* exp(width * z)) * weight');
}

/**
 * The log mass of each Poisson-lognormal count.
 *
 * @param terms Of the polynomial for the remainder. With 20, the error is under 1e-4 for variances up to 5.
 */
vector poisson_lognormal_log_mass(vector count, vector log_rate, real variance, int terms) {
  vector[terms] points = chebyshev_points(terms);
  real middle = 1.25 / sqrt(terms); // half of the points have a smaller peak
  vector[terms] peaks = middle * (1 - points) ./ (1 + points);
  vector[terms] coefficients = polynomial_through(points, lognormal_remainder(peaks, variance) ./ (1 - square(points)));
  vector[rows(count)] tilted = log_rate + variance * count;
  vector[rows(count)] level = tilted + log(variance);
  vector[rows(count)] peak = lognormal_peak(level, max(count));
  vector[rows(count)] x = 2 * middle ./ (middle + peak) - 1; // the remainder vanishes at -1 and 1
  vector[rows(count)] correction = (1 - square(x)) .* polynomial_at(coefficients, x);
  if (max(count) > 1000) {
    return large_count_laplace(count, log_rate, peak, variance) + correction;
  }
  return 0.5 * count .* (log_rate + tilted) - lgamma(count + 1) + lognormal_laplace(peak, variance) + correction;
}

/**
 * The same for zeros, at half the cost. The log mass is nearly proportional to t = log(1 + stretch * rate), so
 * their ratio is interpolated over the range of t at hand.
 *
 * @param terms With 7, the error is under 1e-4 for rates and variances up to 5.
 */
vector poisson_lognormal_zero_log_mass(vector log_rate, real variance, int terms) {
  real log_stretch = log(2 * expm1(variance)) + variance / 2;
  vector[rows(log_rate)] t = log(1 + exp(log_rate + log_stretch));
  real reach = hypot(max(t), 0.1);
  vector[terms] points = chebyshev_points(terms); // on (0, 1), rounding in the polynomial would swamp a weak curvature
  vector[terms] at = reach * (points + 1) / 2;
  vector[terms] peak = lambert_w0(expm1(at) * (variance / exp(log_stretch)));
  vector[terms] ratio = (lognormal_laplace(peak, variance) + lognormal_remainder(peak, variance)) ./ at;
  vector[terms] coefficients = polynomial_through(points, ratio)
                               .* pow(2 / reach, linspaced_vector(terms, 0, terms - 1));
  vector[rows(log_rate)] x = t - reach / 2;
  return t .* polynomial_at(coefficients, x);
}

/** Either of the last two: the quicker if every count is zero, unless `zero_terms` is 0. */
vector noisy_poisson_log_mass(vector count, vector log_rate, real variance, int terms, int zero_terms) {
  if (zero_terms > 0 && max(count) == 0) {
    return poisson_lognormal_zero_log_mass(log_rate, variance, zero_terms);
  }
  return poisson_lognormal_log_mass(count, log_rate, variance, terms);
}
