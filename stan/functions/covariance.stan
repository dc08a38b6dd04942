/** The matrix of x[i] - x[j]. */
matrix differences(vector x) {
  return rep_matrix(x, rows(x)) - rep_matrix(x', rows(x));
}

/** Distances between the points (x, y). The tiny constant keeps the gradient finite at distance zero. */
matrix distances(vector x, vector y) {
  return sqrt(square(differences(x)) + square(differences(y)) + 1e-200);
}

/**
 * Distances under geometric anisotropy.
 *
 * @param rotation The major axis's angle in radians, anticlockwise from the x axis.
 * @param ratio The minor range over the major range.
 */
matrix anisotropic_distances(vector x, vector y, real rotation, real ratio) {
  return distances(x * cos(rotation) + y * sin(rotation), (y * cos(rotation) - x * sin(rotation)) / ratio);
}

/**
 * Correlations at these distances.
 *
 * @param kind 1 exponential, 2 Gaussian, 3 spherical, 4 Matern 3/2, 5 Matern 5/2.
 */
matrix spatial_correlation(matrix d, real range, int kind) {
  if (kind == 1) {
    return exp(d * (-1 / range));
  } else if (kind == 2) {
    return exp(square(d) * (-1 / square(range)));
  } else if (kind == 3) {
    matrix[rows(d), cols(d)] h = fmin(d / range, 1);
    return 1 + h .* (0.5 * square(h) - 1.5);
  } else if (kind == 4) {
    matrix[rows(d), cols(d)] h = d * (sqrt(3.0) / range);
    return (1 + h) .* exp(-h);
  } else {
    matrix[rows(d), cols(d)] h = d * (sqrt(5.0) / range);
    return (1 + h + square(h) / 3) .* exp(-h);
  }
}

/** Z Z' for a random effect: one where two rows have the same whole-numbered label, else zero. */
matrix same_group(vector label) {
  return 1 - fmin(square(differences(label)), 1);
}
