// Low-rank thin-plate splines in the mixed-model form of Crainiceanu, Ruppert and Wand, as Arab's thesis has them:
// Z = Z_K Omega^(-1/2), where Z_K has the radial functions at the points and Omega has them at the knots. Independent
// normal coefficients of Z give the thin-plate prior. Include thin_plate.stan before this file.

/** The radial function of each knot at each point: r^3 on a line, and r^2 log(r) on a plane. */
matrix radial_columns(matrix points, matrix knots) {
  return block(thin_plate_basis(points, knots), 1, cols(points) + 2, rows(points), rows(knots));
}

/**
 * The matrix that turns the columns of `thin_plate_basis` into Z, less Z's least-squares line or plane over `points`.
 * Omega is indefinite, so its root takes the absolute eigenvalues.
 */
matrix radial_transform(matrix points, matrix knots) {
  int K = rows(knots);
  matrix[K, K] Omega = radial_columns(knots, knots);
  matrix[K, K] V = eigenvectors_sym(Omega);
  vector[K] sizes = abs(eigenvalues_sym(Omega));
  if (min(sizes) <= 1e-14 * max(sizes)) {
    reject("A spline's penalty is singular. Give it at least two knots, all in different places.");
  }
  matrix[K, K] root = diag_post_multiply(V, inv_sqrt(sizes)) * V';
  matrix[rows(points), cols(points) + 1] flat = append_col(rep_vector(1, rows(points)), points);
  return append_row(-(crossprod(flat) \ (flat' * radial_columns(points, knots) * root)), root);
}

/**
 * The basis of a surface at some places: a constant, the two coordinates, and a column of Z for each knot.
 *
 * Distance is in units of the places' root mean square distance from their centre, so the basis does not depend on the
 * coordinates' units. All columns but the first average zero, so the first coefficient is the surface's mean.
 */
matrix radial_surface_basis(matrix places, matrix knots) {
  int n = rows(places);
  row_vector[2] centre = rep_row_vector(1.0 / n, n) * places;
  real radius = sqrt(sum(square(places - rep_matrix(centre, n))) / n);
  matrix[n, 2] points = (places - rep_matrix(centre, n)) / radius;
  matrix[rows(knots), 2] kappa = (knots - rep_matrix(centre, rows(knots))) / radius;
  matrix[n, rows(knots) + 3] columns = thin_plate_basis(points, kappa);
  return append_col(columns[ : , 1 : 3], columns * radial_transform(points, kappa));
}

/** Fifty even steps over a curve's span, which goes beyond each outer knot by the mean gap between knots. */
vector radial_curve_grid(vector kappa) {
  real gap = (max(kappa) - min(kappa)) / (rows(kappa) - 1);
  return min(kappa) - gap + gap * (rows(kappa) + 1) * linspaced_vector(50, 0, 1);
}

/**
 * Z for a curve of x: what the curve has beyond its least-squares line over its span.
 *
 * The columns are rotated to be orthogonal there, from the roughest to the smoothest, which leaves the prior of the
 * curve as it is. A row depends only on its own x and on the knots.
 */
matrix radial_curve_basis(vector x, vector kappa) {
  int K = rows(kappa);
  matrix[K, 1] knots = to_matrix(kappa - mean(kappa));
  matrix[50, 1] grid = to_matrix(radial_curve_grid(kappa) - mean(kappa));
  matrix[K + 2, K] weights = radial_transform(grid, knots);
  matrix[K, K] rotation = eigenvectors_sym(crossprod(thin_plate_basis(grid, knots) * weights));
  // An eigenvector's sign is arbitrary. It is fixed here, so that draws mean the same on every engine.
  row_vector[K] lean = exp(linspaced_row_vector(K, 0, 1)) * rotation;
  return thin_plate_basis(to_matrix(x - mean(kappa)), knots) * weights
         * diag_post_multiply(rotation, lean ./ abs(lean));
}

/** The same for each column of `x`, side by side. Column h of `kappa` has the knots of curve h. */
matrix radial_curve_bases(matrix x, matrix kappa) {
  int K = rows(kappa);
  matrix[rows(x), K * cols(x)] Z;
  for (h in 1 : cols(x)) {
    Z[ : , (h - 1) * K + 1 : h * K] = radial_curve_basis(col(x, h), col(kappa, h));
  }
  return Z;
}

/** The prior standard deviation of each coefficient (column of Z, part), from each curve's variance (curve, part). */
matrix radial_curve_sds(matrix variance, int K) {
  matrix[K * rows(variance), cols(variance)] sds;
  for (h in 1 : rows(variance)) {
    sds[(h - 1) * K + 1 : h * K] = rep_matrix(sqrt(variance[h]), K);
  }
  return sds;
}

/**
 * A guess at the precision that the data give the coefficient of each column of Z.
 *
 * @param of_level The same for a constant log rate. It is best too high, and must not be found from the rows.
 */
vector radial_curve_information(matrix kappa, real of_level) {
  matrix[50, cols(kappa)] grid;
  for (h in 1 : cols(kappa)) {
    grid[ : , h] = radial_curve_grid(col(kappa, h));
  }
  return of_level / 50 * columns_dot_self(radial_curve_bases(grid, kappa))';
}

/**
 * Roughly the coefficients' posterior standard deviations. As their `multiplier`, these avoid the funnel between the
 * coefficients and their variance, whether the prior or the data dominate. They affect only the sampler's speed.
 */
matrix radial_curve_units(matrix variance, int K, vector information) {
  return inv_sqrt(inv_square(radial_curve_sds(variance, K)) + rep_matrix(information, cols(variance)));
}
