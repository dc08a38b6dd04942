// Pairs of zero-inflated counts, for the plain programs of Arab's thesis.
//
// Where a pair has a part in common, Y_1 = Z_1 + Z_3 and Y_2 = Z_2 + Z_3, its mass is a sum with one term for each
// value of Z_3, from 0 to the smaller count. Each such value is a *split* of the row. The splits of all rows are listed
// in one table, row after row, so that their masses are found over whole vectors.

/** Each row's number of splits. A count that was not seen does not limit Z_3. */
array[] int splits_in_rows(array[,] int y, array[,] int y_seen) {
  array[size(y)] int splits;
  for (i in 1 : size(y)) {
    splits[i] = 1 + min(y[i, y_seen[i, 1] ? 1 : 2], y[i, y_seen[i, 2] ? 2 : 1]);
  }
  return splits;
}

/** The row that each split belongs to. */
array[] int rows_of_splits(array[] int splits) {
  array[sum(splits)] int of_row;
  int m = 0;
  for (i in 1 : size(splits)) {
    for (shared in 1 : splits[i]) {
      m += 1;
      of_row[m] = i;
    }
  }
  return of_row;
}

/** Z_1, Z_2 and Z_3 in each split. The own part of a count that was not seen is given as zero. */
matrix parts_of_splits(array[,] int y, array[,] int y_seen, array[] int splits) {
  matrix[sum(splits), 3] parts;
  int m = 0;
  for (i in 1 : size(splits)) {
    for (shared in 0 : splits[i] - 1) {
      m += 1;
      parts[m] = [y_seen[i, 1] * (y[i, 1] - shared), y_seen[i, 2] * (y[i, 2] - shared), shared];
    }
  }
  return parts;
}

/** For each split and part, 1 if the part's mass counts, and 0 if its response was not seen. */
matrix seen_in_splits(array[,] int y_seen, array[] int of_row) {
  return append_col(to_matrix(y_seen)[of_row], rep_vector(1, size(of_row)));
}

/** Each row's log mass, from the log masses of its splits. */
vector sum_over_splits(vector log_mass, array[] int splits) {
  vector[size(splits)] total;
  int first = 1;
  for (i in 1 : size(splits)) {
    total[i] = log_sum_exp(segment(log_mass, first, splits[i]));
    first += splits[i];
  }
  return total;
}

/**
 * The log mass of counts that may be structural zeros, in any order.
 *
 * @param log_mass That of each count, if it is not a structural zero.
 * @param logit_zero The logit of the chance of a structural zero.
 */
vector with_structural_zeros(vector count, vector log_mass, vector logit_zero) {
  vector[rows(count)] positive = fmin(count, 1);
  return positive .* log_mass + (1 - positive) .* (logit_zero + log1p_exp(log_mass - logit_zero))
         - log1p_exp(logit_zero);
}

/** Zero-inflated Poisson counts. Rates stop at exp(20), since Stan cannot draw a count much above that. */
vector zero_inflated_poisson_rng(vector log_rate, vector logit_zero) {
  return to_vector(poisson_log_rng(fmin(log_rate, 20))) .* to_vector(bernoulli_logit_rng(-logit_zero));
}

/** Gauss-Hermite nodes (row 1) and weights (row 2) as `correlated_count_log_mass` takes them, by Golub and Welsch. */
matrix pair_noise_rule(int Q) {
  matrix[Q, Q] jacobi = rep_matrix(0, Q, Q);
  for (q in 1 : Q - 1) {
    jacobi[q, q + 1] = sqrt(q);
    jacobi[q + 1, q] = sqrt(q);
  }
  row_vector[Q] node = eigenvalues_sym(jacobi)';
  return append_row(node, square(eigenvectors_sym(jacobi)[1]) .* exp(square(node) / 2));
}
