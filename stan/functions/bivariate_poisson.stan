/** The log mass of each Poisson count. */
vector poisson_log_mass(vector count, vector log_rate) {
  return count .* log_rate - exp(log_rate) - lgamma(count + 1);
}

/** The log mass of each negative binomial count, whose variance is rate + rate^2 / shape. */
vector negative_binomial_log_mass(vector count, vector log_rate, real shape) {
  vector[rows(count)] log_odds = log_rate - log(shape);
  return lgamma(count + shape) - lgamma(shape) - lgamma(count + 1) + count .* log_odds
         - (count + shape) .* log(1 + exp(log_odds));
}

/**
 * The log likelihood of counts y[j] = own[j] + shared, whose parts are independent. With two responses and
 * Poisson parts, it is the bivariate Poisson's.
 *
 * A row's mass is a sum with one term for each shared count from 0 to min(y). A term is a product with one
 * entry for each part. Most rows have a single term, so only the others are listed.
 *
 * @param log_mass Of every entry, and lastly a zero that stands in for a missing response.
 * @param term_entry For each part, its entry in each listed term.
 * @param term_start Where each listed row's terms start, and lastly one past their end.
 */
real shared_count_log_likelihood(vector log_mass, array[,] int term_entry, array[] int term_start) {
  int listed = size(term_start) - 1;
  if (listed == 0) {
    return sum(log_mass);
  }
  vector[term_start[listed + 1] - 1] term = log_mass[term_entry[1]];
  for (part in 2 : size(term_entry)) {
    term += log_mass[term_entry[part]];
  }
  vector[listed] summed;
  for (i in 1 : listed) {
    summed[i] = log_sum_exp(term[term_start[i] : term_start[i + 1] - 1]);
  }
  return sum(log_mass) - sum(term) + sum(summed);
}
