// Images in an orthonormal basis W, whose coefficients follow a hidden state:
//
//   image[t] ~ normal(W alpha[t], noise_variance I),   alpha[t] ~ normal(Phi b[t], diagonal(gamma_variance))
//   b[t] ~ normal(H b[t - 1], Sigma),   b[0] ~ normal(0, initial_variance I)
//
// Given b, a whole image's coefficients are independent, with the variances gamma_variance + noise_variance. The
// pixels that an image lacks are integrated out of that density, at a cost that grows with the cube of their number.
// A "cell" is a pixel at a time: number pixel + n (time - 1), for n pixels. Include kalman.stan and frames.stan first.

/** Each row's cell. */
array[] int image_cells(array[] int pixel, array[] int time, int n) {
  array[size(pixel)] int cell;
  for (i in 1 : size(pixel)) {
    cell[i] = pixel[i] + n * (time[i] - 1);
  }
  return cell;
}

/** For each time, the number of pixels that no row has, and then those pixels. The rest is zero. */
array[,] int image_gaps(array[] int cell, int n, int T) {
  array[n * T] int seen = rep_array(0, n * T);
  array[T, n + 1] int gaps = rep_array(0, T, n + 1);
  for (i in 1 : size(cell)) {
    if (seen[cell[i]]) {
      reject("Two rows have the same pixel and time. Average them.");
    }
    seen[cell[i]] = 1;
  }
  for (t in 1 : T) {
    int count = 0;
    for (i in 1 : n) {
      if (!seen[i + n * (t - 1)]) {
        count += 1;
        gaps[t, count + 1] = i;
      }
    }
    gaps[t, 1] = count;
  }
  return gaps;
}

/** The coefficients of T images, in columns, with zero at each pixel that has no value. */
matrix image_coefficients(vector values, array[] int cell, matrix W, int T) {
  vector[rows(W) * T] images = rep_vector(0, rows(W) * T);
  images[cell] = values;
  return W' * to_matrix(images, rows(W), T);
}

/** Each image's products (see frames.stan), where its coefficients have these variances about Phi b. */
array[] matrix image_products(matrix coefficients, array[,] int gaps, matrix W, matrix Phi, vector variance) {
  int n = rows(W);
  int p = cols(Phi);
  vector[n] weight = inv_sqrt(variance);
  matrix[n, p] loading = Phi .* rep_matrix(weight, p);
  real constant = sum(log(2 * pi() * variance));
  array[size(gaps)] matrix[p + 1, p + 1] products;
  for (t in 1 : size(gaps)) {
    int m = gaps[t, 1];
    matrix[p + 1, p + 1] own = rep_matrix(0, p + 1, p + 1);
    if (m < n) {
      matrix[n, p + 1] columns = append_col(loading, weight .* col(coefficients, t));
      own = crossprod(columns);
      own[p + 1, p + 1] += constant;
      if (m > 0) {
        matrix[m, n] lacking = W[gaps[t, 2 : m + 1]] .* rep_matrix(weight', m);
        matrix[m, m] L = cholesky_decompose(tcrossprod(lacking));
        own -= crossprod(mdivide_left_tri_low(L, lacking * columns));
        own[p + 1, p + 1] += 2 * sum(log(diagonal(L))) - m * log(2 * pi());
      }
    }
    products[t] = own;
  }
  return products;
}

/** The log density of y, where y - mu is the images at some cells. `gaps` is from image_gaps. */
real wavelet_frames_lpdf(vector y, vector mu, array[] int cell, array[,] int gaps, matrix W, matrix Phi,
                         vector gamma_variance, real noise_variance, matrix H, matrix Sigma, real initial_variance) {
  int T = size(gaps);
  vector[rows(W)] variance = gamma_variance + noise_variance;
  matrix[rows(W), T] coefficients = image_coefficients(y - mu, cell, W, T);
  array[T] matrix[cols(Phi) + 1, cols(Phi) + 1] products = image_products(coefficients, gaps, W, Phi, variance);
  return frames_log_likelihood(products, H, Sigma, initial_variance);
}

/** The mean (column 1) and variance (column 2) of W alpha at every cell, given residual = y - mu. */
matrix wavelet_field_moments(vector residual, array[] int cell, array[,] int gaps, matrix W, matrix Phi,
                             vector gamma_variance, real noise_variance, matrix H, matrix Sigma, real initial_variance) {
  int n = rows(W);
  int p = cols(Phi);
  int T = size(gaps);
  vector[n] variance = gamma_variance + noise_variance;
  matrix[n, T] coefficients = image_coefficients(residual, cell, W, T);
  array[T] matrix[p + 1, p + 1] products = image_products(coefficients, gaps, W, Phi, variance);
  array[T] matrix[p, p + 1] states = smoothed_frame_states(products, H, Sigma, initial_variance);

  // Given b and a whole image, each alpha keeps a share of its coefficient's departure from Phi b.
  vector[n] share = gamma_variance ./ variance;
  matrix[n, n] kept = W .* rep_matrix(share', n);
  matrix[n, p] driven = W * Phi;
  vector[n] if_whole = square(W) * (share * noise_variance);
  vector[n] if_empty = square(W) * gamma_variance;
  matrix[n * T, 2] field;
  for (t in 1 : T) {
    int m = gaps[t, 1];
    matrix[n, p + 1] explained = rep_matrix(0, n, p + 1);
    vector[n] remaining = if_empty;
    if (m < n) {
      matrix[n, p + 1] columns = append_col(Phi, col(coefficients, t));
      explained = kept * columns;
      remaining = if_whole;
      if (m > 0) {
        // The missing pixels are kriged from the others, and their uncertainty is added.
        matrix[m, n] lacking = W[gaps[t, 2 : m + 1]];
        matrix[m, n] weighted = lacking ./ rep_matrix(variance', m);
        matrix[m, m] L = cholesky_decompose(symmetric_part(weighted * lacking'));
        matrix[n, m] spread = kept * mdivide_left_tri_low(L, lacking)';
        explained -= spread * mdivide_left_tri_low(L, weighted * columns);
        remaining += square(spread) * rep_vector(1, m);
      }
    }
    matrix[n, p] loading = driven - explained[ : , 1 : p];
    field[n * (t - 1) + 1 : n * t] = loaded_state_moments(loading, states[t])
                                     + append_col(col(explained, p + 1), remaining);
  }
  return field;
}
