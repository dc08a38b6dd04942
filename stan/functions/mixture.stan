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
 * inverse(R) x, for several autoregressions end to end.
 *
 * @param kept Each value's correlation with the one before it, which is zero at the start of a series.
 */
vector autoregression_solve(vector x, vector kept) {
  int N = rows(x);
  vector[N] surprise = (x - kept .* append_row(0, head(x, N - 1))) ./ (1 - square(kept));
  return surprise - append_row(tail(kept .* surprise, N - 1), 0);
}

/**
 * Inner products of a site's terms and residual, once normal departures in the terms' coefficients are integrated
 * out. The last element, the residual's square, also gains the log determinant of that integral.
 *
 * @param gram The inner products under the noise's precision. The constant is first, and the residual last.
 * @param scale The departures' standard deviations, for the terms between those two, repeated in each column.
 */
matrix without_departures(matrix gram, matrix scale) {
  int W = rows(gram);
  matrix[W - 2, W] scaled = scale .* gram[2 : W - 1];
  matrix[W - 2, W - 2] root = cholesky_decompose(add_diag(scaled[ : , 2 : W - 1] .* scale[ : , 2 : W - 1]', 1));
  matrix[W, W] result = gram - crossprod(mdivide_left_tri_low(root, scaled));
  result[W, W] += 2 * sum(log(diagonal(root)));
  return result;
}

/**
 * Minus twice the log likelihood (site, class), up to the noise's normaliser, with each site's level and amplitudes
 * integrated out.
 *
 * @param gram Each row is a site's W by W inner products of 1, the trend's basis, the season's, any other terms, and y.
 * @param level The mean level, (site, class).
 * @param trend, season The curves' coefficients, (term, class).
 */
matrix class_squares(matrix gram, int W, matrix level, matrix trend, matrix season, vector effect_variance) {
  int S = rows(level);
  int K = cols(level);
  int J = rows(trend);
  int H = rows(season);
  array[1] int constant = {1}, response = {W};
  array[J] int trend_terms = linspaced_int_array(J, 2, J + 1);
  array[H] int season_terms = linspaced_int_array(H, J + 2, J + H + 1);
  matrix[1, K] one = rep_matrix(1, 1, K);

  // Inner products of 1, the trend, the season and y.
  array[4, 4] matrix[S, K] products = rep_array(rep_matrix(0, S, K), 4, 4);
  products[1, 1] = curve_products(gram, W, one, constant, one, constant);
  products[1, 2] = curve_products(gram, W, one, constant, trend, trend_terms);
  products[1, 3] = curve_products(gram, W, one, constant, season, season_terms);
  products[1, 4] = curve_products(gram, W, one, constant, one, response);
  products[2, 2] = curve_products(gram, W, trend, trend_terms, trend, trend_terms);
  products[2, 3] = curve_products(gram, W, trend, trend_terms, season, season_terms);
  products[2, 4] = curve_products(gram, W, trend, trend_terms, one, response);
  products[3, 3] = curve_products(gram, W, season, season_terms, season, season_terms);
  products[3, 4] = curve_products(gram, W, season, season_terms, one, response);
  products[4, 4] = curve_products(gram, W, one, response, one, response);
  return integrated_squares(residual_products(products, level, rep_matrix(1, S, K)), effect_variance);
}

/**
 * For each site, the inner products of its terms and its residual under the noise's precision, flattened into a row,
 * with any departures integrated out.
 *
 * @param residual, kept The sites' series end to end, and each value's correlation with the one before.
 * @param weights, moments See autoregression_weights. Each row of a site's moments is a pair of its terms.
 * @param departure_sd Of each term but the constant. It is empty if the sites have no departures.
 * @param basis The terms that depend on time alone, (term, step).
 * @param x The other terms, (value, term).
 * @param cell For each step at each site, the position of its value, or one past the last.
 */
matrix site_grams(vector residual, vector kept, vector weights, vector noise, vector departure_sd,
                  data array[] matrix moments, data matrix basis, data matrix x, data array[] int cell) {
  int S = rows(noise);
  int T = cols(basis);
  int P = rows(basis) + cols(x);
  vector[rows(residual)] solved = autoregression_solve(residual, kept);
  matrix[P + 1, S] crossed;
  crossed[1 : rows(basis)] = basis * to_matrix(append_row(solved, 0)[cell], T, S);
  for (p in rows(basis) + 1 : P + 1) {
    vector[rows(residual)] other = p > P ? residual : x[ : , p - rows(basis)];
    crossed[p] = rep_row_vector(1, T) * to_matrix(append_row(solved .* other, 0)[cell], T, S);
  }
  matrix[rows(departure_sd), P + 1] scale = rep_matrix(departure_sd, P + 1);
  matrix[S, (P + 1) * (P + 1)] grams;
  for (s in 1 : S) {
    vector[P + 1] last = crossed[ : , s];
    matrix[P + 1, P + 1] gram = append_col(append_row(to_matrix(moments[s] * weights, P, P), head(last, P)'), last);
    gram /= noise[s];
    if (rows(departure_sd)) {
      gram = without_departures(gram, scale);
    }
    grams[s] = to_row_vector(gram);
  }
  return grams;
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
