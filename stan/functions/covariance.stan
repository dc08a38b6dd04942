/** The matrix of x[i] - x[j], as one product. */
matrix differences(vector x) {
  return append_col(x, rep_vector(1, rows(x))) * append_col(rep_vector(1, rows(x)), -x)';
}

/** Distances between the fixed points (x, y). At distance zero they have no gradient. */
matrix distances(vector x, vector y) {
  return hypot(differences(x), differences(y));
}

/**
 * Distances under geometric anisotropy. The tiny constant keeps the gradient finite at distance zero.
 *
 * @param rotation The major axis's angle in radians, anticlockwise from the x axis.
 * @param ratio The minor range over the major range.
 */
matrix anisotropic_distances(vector x, vector y, real rotation, real ratio) {
  vector[rows(x)] along = x * cos(rotation) + y * sin(rotation);
  vector[rows(x)] across = (y * cos(rotation) - x * sin(rotation)) / ratio;
  return sqrt(square(differences(along)) + square(differences(across)) + 1e-200);
}

/** Distances between the points (x, y), under anisotropy if that is asked for. */
matrix site_distances(data vector x, data vector y, int anisotropic, real rotation, real ratio) {
  if (anisotropic) {
    return anisotropic_distances(x, y, rotation, ratio);
  }
  return distances(x, y);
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
