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
  int pairs = size(a_terms) * size(b_terms);
  array[pairs] int in_a, in_b, in_gram;
  for (pair in 1 : pairs) {
    in_a[pair] = (pair - 1) %/% size(b_terms) + 1;
    in_b[pair] = (pair - 1) % size(b_terms) + 1;
    in_gram[pair] = (a_terms[in_a[pair]] - 1) * width + b_terms[in_b[pair]];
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
  array[last, last] matrix[rows(products[1, 1]), cols(products[1, 1])] left = products;
  for (j in 1 : last - 1) {
    matrix[rows(products[1, 1]), cols(products[1, 1])] pivot = left[j, j] + 1 / variance[j];
    for (a in j + 1 : last) {
      for (b in a : last) {
        left[a, b] -= left[j, a] .* left[j, b] ./ pivot;
      }
    }
    left[last, last] += log(variance[j] * pivot);
  }
  return left[last, last];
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
