// Poisson-lognormal counts whose noise has a variance for each regime. Include poisson_lognormal.stan before this file.

/** How many of `label` are 1, how many are 2, and so on. */
array[] int count_by_label(array[] int label, int levels) {
  array[levels] int found = rep_array(0, levels);
  for (each in label) {
    found[each] += 1;
  }
  return found;
}

/**
 * The log mass of each count. Its error is under 1e-3 for variances up to 5.
 *
 * @param by_regime The counts' positions, sorted by regime.
 * @param in_regime How many counts each regime has.
 */
vector regime_noise_log_mass(vector count, vector log_rate, row_vector variance, array[] int by_regime,
                             array[] int in_regime) {
  vector[rows(count)] log_mass;
  int first = 1;
  for (r in 1 : size(in_regime)) {
    if (in_regime[r] > 0) {
      array[in_regime[r]] int at = segment(by_regime, first, in_regime[r]);
      vector[in_regime[r]] own_count = count[at];
      vector[in_regime[r]] own_log_rate = log_rate[at];
      log_mass[at] = poisson_lognormal_log_mass(own_count, own_log_rate, variance[r], 12);
    }
    first += in_regime[r];
  }
  return log_mass;
}
