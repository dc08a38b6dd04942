// The correlations beyond those of spatial_correlation.

/**
 * The Matern correlation of any smoothness from 0.2 to 5. Stan has no Bessel function of fractional order, so this
 * is the mean of exp(-nu (d / range)^2 / (2 g)) over g ~ gamma(nu, 1), by the trapezoid rule in log(g). Being a mixture
 * of Gaussian correlations, it is positive definite exactly. Those do not depend on the parameters; their weights do.
 *
 * @param width The survey's size. The error is under 2e-5 at zero and at distances over a 5,000th of this, for any
 *   range up to 500 times this.
 */
matrix matern_correlation(matrix d, real range, real nu, data real width) {
  vector[88] log_rate = 0.45 * linspaced_vector(88, 0, 87) - 18;
  vector[88] log_g = log(nu / 2) - 2 * log(range / width) - log_rate;
  // The last node stands for all those beyond it.
  vector[88] weight = softmax(nu * log_g - exp(log_g) - one_hot_vector(88, 88) * log1m_exp(-0.45 * nu));
  return to_matrix(exp(to_vector(square(d / width)) * -exp(log_rate)') * weight, rows(d), cols(d));
}

/**
 * Correlations at these distances, by their family's code.
 *
 * @param shape Of the last three only.
 * @param width The survey's size, for the Matern.
 * @param kind 6 circular, 7 cubic, 8 pentaspherical, 9 triangular, 10 cosine, 11 wave, 12 Bessel J0, 13 gravity,
 *   14 rational quadratic, 15 magnetic, 16 Cauchy, 17 powered exponential, 18 Matern.
 */
matrix family_correlation(matrix d, real range, real shape, int kind, data real width) {
  matrix[rows(d), cols(d)] h = d / range;
  if (kind <= 9) {
    matrix[rows(h), cols(h)] t = fmin(h, 1 - 1e-12); // these are zero from h = 1 on
    matrix[rows(h), cols(h)] t2 = square(t);
    if (kind == 6) {
      return (acos(t) - t .* sqrt(1 - t2)) * (2 / pi());
    } else if (kind == 7) {
      return 1 + t2 .* (t .* (8.75 + t2 .* (0.75 * t2 - 3.5)) - 7);
    } else if (kind == 8) {
      return 1 + t .* (t2 .* (1.25 - 0.375 * t2) - 1.875);
    }
    return 1 - t;
  } else if (kind == 10) {
    return cos(h);
  } else if (kind == 11) {
    return sin(h + 1e-10) ./ (h + 1e-10);
  } else if (kind == 12) {
    return bessel_first_kind(0, h + 1e-10); // at zero, its gradient is NaN
  } else if (kind <= 15) {
    return exp(-0.5 * (kind - 12) * log1p(square(h)));
  } else if (kind == 16) {
    return exp(-shape * log1p(square(h)));
  } else if (kind == 17) {
    return exp(-exp(shape * log(h + 1e-200)));
  }
  return matern_correlation(d, range, shape, width);
}
