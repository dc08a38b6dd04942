// Ordered classes 1 to K that cut a continuous variable at K - 1 rising cut points.

/**
 * The edges of the classes: class k lies between elements k and k + 1.
 * The outer two stand in for infinity, which would make gradients NaN.
 */
vector class_edges(vector cuts) {
  return append_row(-1e4, append_row(cuts, 1e4));
}

/** The class that each element of z falls in. */
vector class_of(vector z, vector cuts) {
  vector[rows(z)] found = rep_vector(1, rows(z));
  for (k in 1 : rows(cuts)) {
    found += ceil(fmin(fmax(z - cuts[k], 0), 1)); // 1 where z is above the cut, and otherwise 0
  }
  return found;
}

/** The expected class of a normal variable, for each of its means. */
vector expected_class(vector mu, real sigma, vector cuts) {
  vector[rows(mu)] expected = rep_vector(1, rows(mu));
  for (k in 1 : rows(cuts)) {
    expected += Phi((mu - cuts[k]) / sigma);
  }
  return expected;
}

/**
 * The lower (column 1) and upper (column 2) edge of each class in y.
 * The classes are held as real numbers, so that they can share a matrix with continuous responses.
 */
matrix class_bounds(vector y, vector cuts) {
  int K = rows(cuts) + 1;
  vector[K + 1] edge = class_edges(cuts);
  matrix[rows(y), K] is_class;
  for (k in 1 : K) {
    is_class[ : , k] = fmax(1 - abs(y - k), 0);
  }
  return is_class * append_col(head(edge, K), tail(edge, K));
}

/**
 * A draw of several responses, as (row, response), each from a normal variable with this mean and variance.
 * Where K[j] > 0 the response is that variable's class, and otherwise it is the variable itself.
 */
matrix mixed_responses_rng(array[] int K, matrix mu, vector variance, vector cuts) {
  matrix[rows(mu), cols(mu)] y;
  for (j in 1 : cols(mu)) {
    vector[rows(mu)] z = to_vector(normal_rng(col(mu, j), sqrt(variance[j])));
    y[ : , j] = K[j] > 0 ? class_of(z, cuts) : z;
  }
  return y;
}

/** The expected value of `mixed_responses_rng`. */
matrix mixed_response_means(array[] int K, matrix mu, vector variance, vector cuts) {
  matrix[rows(mu), cols(mu)] expected = mu;
  for (j in 1 : cols(mu)) {
    if (K[j] > 0) {
      expected[ : , j] = expected_class(col(mu, j), sqrt(variance[j]), cuts);
    }
  }
  return expected;
}
