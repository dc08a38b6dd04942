// On untransformed land, potential abundance is z_P ~ normal(mu, 1). Where z_P > 0, the record is
// z_O ~ normal(z_P, 1); elsewhere it is an absence. These functions integrate both out.

/**
 * P(z_P > 0, z_O > cut) less what it would be if the two were independent.
 *
 * This is Plackett's integral over the angle asin(correlation), from 0 to pi/4, by ten Gauss-Legendre nodes.
 */
vector dependence_term(vector mu, vector cut) {
  row_vector[5] node = [0.14887433898163122, 0.4333953941292472, 0.6794095682990244, 0.8650633666889845,
                        0.9739065285171717];
  vector[5] weight = [0.2955242247147528, 0.2692667193099965, 0.219086362515982, 0.1494513491505804,
                      0.06667134430868814]';
  row_vector[10] angle = (1 + append_col(-node, node)) * pi() / 8;
  matrix[2, 10] slope = append_row(-0.5 ./ square(cos(angle)), sin(angle) ./ square(cos(angle)));
  vector[rows(mu)] k = (mu - cut) / sqrt2();
  return exp(append_col(square(mu) + square(k), mu .* k) * slope) * (append_row(weight, weight) / 16);
}

/** P(z_P > 0, z_O > cut): the chance of the highest class. */
vector recorded_above(vector mu, vector cut) {
  return Phi(mu) .* Phi((mu - cut) / sqrt2()) + dependence_term(mu, cut);
}

/** P(z_P > 0, low < z_O <= high). The interval is reflected into the lower tail, where nothing cancels. */
vector recorded_between(vector mu, vector low, vector high) {
  vector[rows(mu)] centre = -abs(mu - (low + high) / 2) / sqrt2();
  vector[rows(mu)] reach = (high - low) / sqrt(8);
  return Phi(mu) .* (Phi(centre + reach) - Phi(centre - reach)) + dependence_term(mu, low) - dependence_term(mu, high);
}

/** 1 - P(z_P > 0, z_O > 0), from the closed form P(z_P > 0, z_O > 0) = (Phi(mu) + Phi(mu / sqrt(2))^2) / 2. */
vector recorded_absent(vector mu) {
  vector[rows(mu)] below = Phi(-mu / sqrt2());
  return (Phi(-mu) + below .* (2 - below)) / 2;
}
