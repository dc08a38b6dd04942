/**
 * log P(Z > x) for a standard normal Z, finite for every x.
 *
 * erfc underflows near x = 38, so beyond 30 the tail's asymptotic series carries on from there.
 */
vector log_normal_tail(vector x) {
  vector[rows(x)] far = square(fmax(x, 30));
  return log(0.5 * erfc(fmin(x, 30) / sqrt2())) - 0.5 * (far - 900) - 0.5 * log((far + 2) / 902);
}

/**
 * log P(low < Z < high) for a standard normal Z.
 *
 * The interval is reflected into the upper tail, where the difference loses no digits.
 */
vector log_normal_interval(vector low, vector high) {
  vector[rows(low)] near = log_normal_tail(fmax(low, -high));
  return near + log1m_exp(log_normal_tail(fmax(high, -low)) - near);
}
