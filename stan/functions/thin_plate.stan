/**
 * The columns of a low-rank thin-plate spline: a constant, the coordinates, and a radial function for each
 * knot, which is r^3 on a line and r^2 log(r) on a plane. pystaneco/geometry/splines.py has the same.
 *
 * @param points One row for each point, with one or two columns.
 * @param knots The same for the knots.
 */
matrix thin_plate_basis(matrix points, matrix knots) {
  int N = rows(points);
  matrix[N, rows(knots)] squares = rep_matrix(1e-300, N, rows(knots)); // so that the logarithm is finite at a knot
  for (axis in 1 : cols(points)) {
    squares += square(rep_matrix(col(points, axis), rows(knots)) - rep_matrix(col(knots, axis)', N));
  }
  matrix[N, 1 + cols(points)] flat = append_col(rep_vector(1, N), points);
  if (cols(points) == 1) {
    return append_col(flat, squares .* sqrt(squares));
  }
  return append_col(flat, 0.5 * squares .* log(squares));
}

/**
 * The bases of several smooths of one variable each, side by side in K columns.
 *
 * @param values One column for each smooth.
 * @param knots One column for each smooth, padded to a common length.
 * @param transform For each smooth, the matrix that turns its thin-plate columns into its share of the K.
 */
matrix smooth_bases(matrix values, matrix knots, array[] matrix transform, int K) {
  matrix[rows(values), K] bases = rep_matrix(0, rows(values), K);
  for (h in 1 : cols(values)) {
    bases += thin_plate_basis(values[ : , h : h], knots[ : , h : h]) * transform[h];
  }
  return bases;
}

/**
 * Roughly the posterior standard deviations of a smooth's coefficients. Sampling them in these units avoids
 * the funnel between them and their prior scale, whether the prior or the data dominate.
 *
 * @param information A guess at the precision that the data give each one. It affects only the speed.
 */
vector smooth_units(vector prior_sd, real information) {
  return prior_sd ./ sqrt(1 + information * square(prior_sd));
}

/** The log density, in those units, of coefficients that are normal about zero. */
real smooth_prior_lpdf(vector raw, vector prior_sd, real information) {
  return normal_lpdf(raw | 0, sqrt(1 + information * square(prior_sd)));
}
