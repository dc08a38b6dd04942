/** The thin-plate surfaces that are one at a knot and zero at the others, with a row for each point. */
matrix cardinal_basis(matrix points, matrix knots) {
  int K = rows(knots);
  int flat = 1 + cols(knots);
  matrix[K, flat + K] at_knots = thin_plate_basis(knots, knots);
  matrix[flat, flat + K] no_tilt = append_col(rep_matrix(0, flat, flat), at_knots[ : , 1 : flat]');
  return thin_plate_basis(points, knots) * inverse(append_row(at_knots, no_tilt))[ : , 1 : K];
}

/** The distance from each of some points (rows) to each of others (columns). */
matrix distances_between(matrix first, matrix second) {
  matrix[rows(first), rows(second)] squares = rep_matrix(0, rows(first), rows(second));
  for (d in 1 : cols(first)) {
    squares += square(rep_matrix(col(first, d), rows(second)) - rep_matrix(col(second, d)', rows(first)));
  }
  return sqrt(squares);
}

/** Rows whose products with those of squares_from give squared distances. */
matrix squares_to(matrix points) {
  return append_col(append_col(points, rows_dot_self(points)), rep_vector(1, rows(points)));
}

/** Columns to multiply squares_to by. The small constant keeps rounding from making a square negative. */
matrix squares_from(matrix knots) {
  return append_row(append_row(-2 * knots', rep_row_vector(1, rows(knots))), rows_dot_self(knots)' + 1e-12);
}

/**
 * The squared distance from each point to the M knots at its time, with the constant of squares_from.
 *
 * @param knots All M at the first time, then at the second, and so on.
 */
matrix squares_at_times(matrix points, array[] int time, matrix knots, int M) {
  matrix[rows(points), M] squares = rep_matrix(1e-12, rows(points), M);
  for (d in 1 : cols(points)) {
    matrix[rows(knots) %/% M, M] by_time = to_matrix(col(knots, d), M, rows(knots) %/% M)';
    squares += square(by_time[time] - rep_matrix(col(points, d), M));
  }
  return squares;
}

/**
 * A thin plate that is clamped at `radius` from its knot and pushed up to one there: 1 - r^2 + r^2 log(r^2)
 * for r = distance / radius, and zero beyond. It has a column for each knot.
 *
 * @param points As squares_to gives them.
 */
matrix clamped_plates(matrix points, matrix knots, real radius) {
  matrix[rows(points), rows(knots)] squares = fmin(points * (squares_from(knots) / square(radius)), 1);
  return 1 + squares .* (log(squares) - 1);
}

/** The same for plates that are not clamped: r^2 log(r) for r = distance. */
matrix open_plates(matrix points, matrix knots) {
  matrix[rows(points), rows(knots)] squares = points * squares_from(knots);
  return 0.5 * squares .* log(squares);
}

/**
 * The form (see low_order.stan) in [a; c] of y = fixed * a + moving * c + noise.
 *
 * @param gram crossprod(fixed).
 * @param rest The columns of moving, and then -y.
 */
matrix frame_form(data matrix fixed, data matrix gram, matrix rest, real noise) {
  int R = cols(fixed) + cols(rest);
  matrix[cols(rest), cols(fixed)] cross = rest' * fixed;
  matrix[R, R] form = append_row(append_col(gram, cross'), append_col(cross, crossprod(rest))) / noise;
  form[R, R] += rows(rest) * log(2 * pi() * noise);
  return form;
}

/** A matrix, followed down the diagonal by M copies of a number. */
matrix extend_diagonal(matrix corner, real value, int M) {
  matrix[rows(corner) + M, rows(corner) + M] whole = diag_matrix(rep_vector(value, rows(corner) + M));
  whole[1 : rows(corner), 1 : rows(corner)] = corner;
  return whole;
}

/**
 * Rows that are turned patch by patch.
 *
 * @param turn Each patch's square matrix, at the left of its own rows.
 * @param start Each patch's first row, and then one more than the last row.
 */
matrix turned_rows(matrix x, matrix turn, array[] int start) {
  matrix[rows(x), cols(x)] turned = x;
  for (g in 1 : size(start) - 1) {
    int from = start[g] - start[1] + 1;
    int to = start[g + 1] - start[1];
    turned[from : to] = turn[from : to, 1 : to - from + 1] * x[from : to];
  }
  return turned;
}
