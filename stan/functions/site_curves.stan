/**
 * The first J terms of a random walk with mean zero over T even steps, as (step, term). Term j is a cosine of j half
 * waves, divided by j, so that coefficients with one variance give a smooth trend.
 */
matrix walk_basis(int T, int J) {
  matrix[T, J] basis;
  for (j in 1 : J) {
    basis[ : , j] = sqrt(2) * cos(pi() * j * (cumulative_sum(rep_vector(1, T)) - 0.5) / T) / j;
  }
  return basis;
}

/** The cosines and then the sines of H yearly harmonics, as (step, term). Harmonic h is divided by h. */
matrix yearly_basis(int T, int H, real steps_per_year) {
  vector[T] angle = 2 * pi() * (cumulative_sum(rep_vector(1, T)) - 1) / steps_per_year;
  matrix[T, 2 * H] basis;
  for (h in 1 : H) {
    basis[ : , h] = cos(h * angle) / h;
    basis[ : , H + h] = sin(h * angle) / h;
  }
  return basis;
}

/** A matrix (site, row) with a 1 where the row is from the site. It sums the rows of each site. */
matrix site_membership(int S, array[] int site) {
  matrix[S, size(site)] member = rep_matrix(0, S, size(site));
  for (n in 1 : size(site)) {
    member[site[n], n] = 1;
  }
  return member;
}

/** 1 for each site that has a row, and 0 for the others. */
array[] int sites_with_rows(int S, array[] int site) {
  array[S] int found = rep_array(0, S);
  for (s in site) {
    found[s] = 1;
  }
  return found;
}
