/**
 * The innovations e of a block of a Gaussian process, whose values are L * e.
 *
 * The block's first members have known values. Each later one lies z standard deviations from its mean,
 * given the members before it and its own guide, a normal stand-in for its likelihood. So z is close to
 * standard normal whether the data or the process decide the value.
 *
 * @param L The Cholesky factor of the block's correlation matrix.
 * @param guess The guides' means.
 * @param weight The guides' precisions.
 */
vector guided_innovations(matrix L, vector known, vector z, vector guess, vector weight) {
  vector[rows(z)] spread = tail(diagonal(L), rows(z));
  vector[rows(z)] slack = inv(spread .* weight);
  vector[rows(z)] aim = guess + slack .* sqrt(1 + square(spread) .* weight) .* z;
  if (rows(known) == 0) {
    return mdivide_left_tri_low(add_diag(L, slack), aim);
  }
  return mdivide_left_tri_low(add_diag(L, append_row(rep_vector(0, rows(known)), slack)), append_row(known, aim));
}

/**
 * A block's own values, given the known ones. Adds their density, and the Jacobian from z, to the target.
 * The guides change how the block is sampled, never its distribution.
 */
vector guided_block_lp(matrix R, vector known, vector z, vector guess, vector weight) {
  matrix[rows(R), rows(R)] L = cholesky_decompose(R);
  vector[rows(R)] e = guided_innovations(L, known, z, guess, weight);
  target += std_normal_lpdf(tail(e, rows(z)));
  target += -0.5 * sum(log1p(square(tail(diagonal(L), rows(z))) .* weight));
  return tail(L * e, rows(z));
}

/** The mean of each run of x, where the runs follow each other and end at these positions. */
vector run_means(vector x, array[] int last) {
  vector[size(last)] total = cumulative_sum(x)[last];
  vector[size(last)] count = to_vector(last);
  return (total - append_row(0, head(total, size(last) - 1))) ./ (count - append_row(0, head(count, size(last) - 1)));
}
