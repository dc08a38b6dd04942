/**
 * Weights that turn a series' moments into x' inverse(R) x, where R has correlation rho^|s - t|.
 *
 * The moments are the sum of x[t]^2; then, for each gap, the sum of x[s]^2 + x[t]^2 over successive
 * observations that far apart; then, for each gap, the sum of 2 x[s] x[t] over the same pairs.
 */
vector autoregression_weights(real rho, data vector gap) {
  vector[rows(gap)] correlation = exp(gap * log(rho));
  vector[rows(gap)] ratio = correlation ./ (1 - square(correlation));
  return append_row(1, append_row(correlation .* ratio, -ratio));
}

/** The log determinant of each series' R, from its number of successive observations at each gap. */
vector autoregression_log_det(real rho, data vector gap, data matrix gap_count) {
  return gap_count * log1m_exp(2 * gap * log(rho));
}

/**
 * Inner products (site, class) of two curves of each class, given as coefficients (term, class).
 *
 * @param gram Each row is a site's square matrix of the inner products of all terms, flattened.
 * @param a_terms, b_terms The terms that the rows of a and b multiply.
 */
matrix curve_products(matrix gram, int width, matrix a, array[] int a_terms, matrix b, array[] int b_terms) {
  int n = size(b_terms);
  array[size(a_terms) * n] int in_a, in_b, in_gram;
  for (i in 1 : size(a_terms)) {
    for (j in 1 : n) {
      in_a[(i - 1) * n + j] = i;
      in_b[(i - 1) * n + j] = j;
      in_gram[(i - 1) * n + j] = (a_terms[i] - 1) * width + b_terms[j];
    }
  }
  return gram[ : , in_gram] * (a[in_a] .* b[in_b]);
}

/**
 * From the upper triangle of the inner products of 1, trend, season and y, the same with the residual
 * y - level - trend - season in place of y, and divided by the noise variance.
 */
array[,] matrix residual_products(array[,] matrix products, matrix level, matrix noise) {
  array[4, 4] matrix[rows(level), cols(level)] result = products;
  for (j in 1 : 3) {
    result[j, 4] -= level .* products[1, j] + products[min(j, 2), max(j, 2)] + products[j, 3];
    matrix[rows(level), cols(level)] both = products[j, 4] + result[j, 4];
    result[4, 4] -= j == 1 ? level .* both : both;
  }
  for (a in 1 : 4) {
    for (b in a : 4) {
      result[a, b] = result[a, b] ./ noise;
    }
  }
  return result;
}

/**
 * Minus twice the log of the integral of exp(-|r - X b|^2 / 2) over independent b[j] ~ normal(0, variance[j]),
 * for each element of the matrices.
 *
 * @param products The upper triangle holds the inner products of the columns of X, then r.
 */
matrix integrated_squares(array[,] matrix products, vector variance) {
  int last = rows(variance) + 1;
  array[last, last] matrix[dims(products)[3], dims(products)[4]] left = products;
  for (j in 1 : last - 1) {
    matrix[dims(products)[3], dims(products)[4]] pivot = left[j, j] + 1 / variance[j];
    for (a in j + 1 : last) {
      for (b in a : last) {
        left[a, b] -= left[j, a] .* left[j, b] ./ pivot;
      }
    }
    left[last, last] += log(variance[j] * pivot);
  }
  return left[last, last];
}

/**
 * The log likelihood (site, class) of each site's series under each class, with the site effects integrated out.
 *
 * @param level, noise The mean level and the noise variance, (site, class).
 * @param trend, season The curves' coefficients, (term, class).
 * @param moments For each site and pair of terms, with the site varying fastest: see autoregression_weights. The
 * terms are 1, the trend's basis, the season's, and y less site_mean.
 */
matrix series_log_likelihood(matrix level, matrix trend, matrix season, matrix noise, vector effect_variance, real rho,
                             data vector count, data vector site_mean, data vector gap, data matrix gap_count,
                             data matrix moments) {
  int S = rows(level);
  int K = cols(level);
  int J = rows(trend);
  int H = rows(season);
  int P = J + H + 2;
  array[1] int constant = {1}, response = {P};
  array[J] int trend_terms = linspaced_int_array(J, 2, J + 1);
  array[H] int season_terms = linspaced_int_array(H, J + 2, P - 1);
  matrix[1, K] one = rep_matrix(1, 1, K);
  matrix[S, P * P] gram = to_matrix(moments * autoregression_weights(rho, gap), S, P * P);

  // Inner products of 1, the trend, the season and y.
  array[4, 4] matrix[S, K] products = rep_array(rep_matrix(0, S, K), 4, 4);
  products[1, 1] = curve_products(gram, P, one, constant, one, constant);
  products[1, 2] = curve_products(gram, P, one, constant, trend, trend_terms);
  products[1, 3] = curve_products(gram, P, one, constant, season, season_terms);
  products[1, 4] = curve_products(gram, P, one, constant, one, response);
  products[2, 2] = curve_products(gram, P, trend, trend_terms, trend, trend_terms);
  products[2, 3] = curve_products(gram, P, trend, trend_terms, season, season_terms);
  products[2, 4] = curve_products(gram, P, trend, trend_terms, one, response);
  products[3, 3] = curve_products(gram, P, season, season_terms, season, season_terms);
  products[3, 4] = curve_products(gram, P, season, season_terms, one, response);
  products[4, 4] = curve_products(gram, P, one, response, one, response);

  matrix[S, K] offset_level = level - rep_matrix(site_mean, K);
  matrix[S, K] squares = integrated_squares(residual_products(products, offset_level, noise), effect_variance);
  vector[S] log_det = autoregression_log_det(rho, gap, gap_count);
  return -0.5 * (squares + rep_matrix(count, K) .* log(2 * pi() * noise) + rep_matrix(log_det, K));
}

/** The log likelihood with each site's class summed out. A weight of zero rules a class out. */
real mixture_log_likelihood(matrix class_log_likelihood, data matrix weight) {
  matrix[rows(weight), cols(weight)] joint = class_log_likelihood + log(weight);
  real total = 0;
  for (s in 1 : rows(weight)) {
    total += log_sum_exp(joint[s]);
  }
  return total;
}
