// Random intercepts and slopes. The levels of all random terms are in one vector. Each level is sampled in units of
// roughly its posterior standard deviation, which avoids the funnel whether the prior or the data dominate.

/**
 * The levels' effects.
 *
 * @param variance That of each level's term.
 * @param information A guess at the precision that the data give each level. The posterior does not depend on it.
 */
vector level_effects(vector raw, vector variance, vector information) {
  return raw .* sqrt(variance ./ (1 + information .* variance));
}

/** The log density, in those units, of effects that are normal about zero. */
real level_prior_lpdf(vector raw, vector variance, vector information) {
  return normal_lpdf(raw | 0, sqrt(1 + information .* variance));
}

/**
 * The sum of each row's effects.
 *
 * @param level (term, row).
 * @param weight (row, term): one for an intercept, or a slope's variable.
 */
vector effects_of_rows(vector effect, array[,] int level, matrix weight) {
  vector[rows(weight)] total = effect[level[1]] .* col(weight, 1);
  for (term in 2 : cols(weight)) {
    total += effect[level[term]] .* col(weight, term);
  }
  return total;
}
