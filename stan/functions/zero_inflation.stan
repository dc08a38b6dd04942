/**
 * The log chance of a zero, which is structural or else comes from the count distribution.
 *
 * @param log_mass The count distribution's log mass at zero.
 * @param structural The chance of a structural zero.
 */
vector inflated_zero_log_mass(vector log_mass, vector structural) {
  return log(structural + (1 - structural) .* exp(log_mass));
}

/** The same for counts above zero, which cannot be structural. */
vector inflated_positive_log_mass(vector log_mass, vector structural) {
  return log_mass + log(1 - structural);
}

/** The same for counts of which the first `zeros` are zero, and the rest are not. */
vector zero_inflated_log_mass(vector log_mass, vector structural, int zeros) {
  int n = rows(log_mass);
  if (zeros == 0) {
    return inflated_positive_log_mass(log_mass, structural);
  } else if (zeros == n) {
    return inflated_zero_log_mass(log_mass, structural);
  }
  vector[zeros] of_zeros = structural[1 : zeros];
  return append_row(inflated_zero_log_mass(log_mass[1 : zeros], of_zeros),
                    inflated_positive_log_mass(log_mass[zeros + 1 : n], structural[zeros + 1 : n]));
}

/** The mean of inv_logit(centre + noise) over normal noise, by the trapezoid rule. */
vector logit_normal_mean(vector centre, real variance) {
  vector[17] z = linspaced_vector(17, -5.6, 5.6);
  matrix[rows(centre), 17] logits = rep_matrix(centre, 17) + rep_matrix(sqrt(variance) * z', rows(centre));
  return inv_logit(logits) * softmax(-0.5 * square(z));
}
