// The orthonormal Daubechies-4 basis of a regular grid of any size, in one or two dimensions.
//
// Pixels are numbered with the last axis running fastest. Coefficients run from coarse to fine: the smooth scale,
// and then the detail of each level. pystaneco/geometry/wavelets.py has the same basis.

/** The whole number nearest to x, which is not below -0.5. The embedded engine has no to_int. */
int nearest_step(real x) {
  int step = 0;
  while (step + 0.5 < x) {
    step += 1;
  }
  return step;
}

/** The side of a pixel, from the places' positions along one axis: about their smallest gap. */
real pixel_side(data vector position) {
  vector[rows(position)] sorted = sort_asc(position);
  real extent = max(position) - min(position);
  real gap = extent;
  if (extent == 0) {
    return 1;
  }
  for (i in 2 : rows(position)) {
    if (sorted[i] - sorted[i - 1] > 1e-6 * extent) {
      gap = fmin(gap, sorted[i] - sorted[i - 1]);
    }
  }
  return extent / round(extent / gap);
}

/** How many pixels each point lies from the first of the places, along one axis. */
vector pixel_steps(data matrix points, data matrix places, int axis) {
  return (col(points, axis) - min(col(places, axis))) / pixel_side(col(places, axis));
}

/** The number of pixels along each of two axes, in the least grid that holds the places. A line has one across. */
array[] int pixel_grid_shape(data matrix places) {
  array[2] int shape = {1, 1};
  for (axis in 1 : cols(places)) {
    vector[rows(places)] steps = pixel_steps(places, places, axis);
    if (max(abs(steps - round(steps))) > 0.125) {
      reject("Wavelets need places on a regular grid, and these are not evenly spaced along axis ", axis, ".");
    }
    shape[axis] = nearest_step(max(steps)) + 1;
  }
  if (shape[1] * 1.0 * shape[2] > 20.0 * rows(places)) {
    reject("Wavelets need places on a regular grid, and these fill under a twentieth of one.");
  }
  return shape;
}

/** The pixel that holds each point, in the grid of the places. */
array[] int pixel_of_points(data matrix points, data matrix places) {
  array[2] int shape = pixel_grid_shape(places);
  array[rows(points)] int pixel = rep_array(1, rows(points));
  for (axis in 1 : cols(places)) {
    vector[rows(points)] steps = pixel_steps(points, places, axis);
    for (i in 1 : rows(points)) {
      if (steps[i] < -0.5 || steps[i] > shape[axis] - 0.5) {
        reject("The place ", points[i], " is outside the grid. To widen it, add a row there with no response.");
      }
      pixel[i] += nearest_step(steps[i]) * (axis == 1 ? shape[2] : 1);
    }
  }
  return pixel;
}

/** The number of smooth coefficients after some levels, each of which halves both axes. */
int smooth_coefficient_count(array[] int shape, int levels) {
  array[2] int left = shape;
  for (level in 1 : levels) {
    left = {(left[1] + 1) %/% 2, (left[2] + 1) %/% 2};
  }
  return left[1] * left[2];
}

/** The fewest levels, and at least one, that leave at most this many smooth coefficients. */
int wavelet_levels(array[] int shape, int most) {
  int levels = 1;
  while (smooth_coefficient_count(shape, levels) > max(most, 1)) {
    levels += 1;
  }
  return levels;
}

/** Each coefficient's scale: 1 if it is smooth, and up to levels + 1 for the finest detail. */
array[] int wavelet_scales(array[] int shape, int levels) {
  array[shape[1] * shape[2]] int scale = rep_array(levels + 1, shape[1] * shape[2]);
  for (level in 1 : levels) {
    for (k in 1 : smooth_coefficient_count(shape, level)) {
      scale[k] = levels + 1 - level;
    }
  }
  return scale;
}

/**
 * One level along a line of n values, with a column for each smooth coefficient and then for each detail.
 * The ends wrap round. If n is odd, the last value passes unchanged into the smooth part.
 */
matrix daubechies_split(int n) {
  vector[4] low = [1 + sqrt(3.0), 3 + sqrt(3.0), 3 - sqrt(3.0), 1 - sqrt(3.0)]' / sqrt(32.0);
  vector[4] high = [low[4], -low[3], low[2], -low[1]]';
  int half = n %/% 2;
  matrix[n, n] split = rep_matrix(0, n, n);
  for (k in 1 : half) {
    for (tap in 1 : 4) {
      int i = (2 * (k + half) + tap - 4) % (2 * half) + 1;
      split[i, k] += low[tap];
      split[i, n - half + k] += high[tap];
    }
  }
  if (n > 2 * half) {
    split[n, half + 1] = 1;
  }
  return split;
}

/** The basis W, with a row for each pixel and a column for each coefficient. */
matrix daubechies_basis(array[] int shape, int levels) {
  matrix[shape[1] * shape[2], shape[1] * shape[2]] W = identity_matrix(shape[1] * shape[2]);
  int nx = shape[1];
  int ny = shape[2];
  for (level in 1 : levels) {
    // The smooth columns so far are split along both axes. Those that are smooth along both come first.
    matrix[nx, nx] along_x = daubechies_split(nx);
    matrix[ny, ny] along_y = daubechies_split(ny);
    matrix[nx * ny, nx * ny] split;
    int smooth = 0;
    int detail = smooth_coefficient_count(shape, level);
    for (i in 1 : nx) {
      for (j in 1 : ny) {
        int is_smooth = 2 * i <= nx + 1 && 2 * j <= ny + 1;
        smooth += is_smooth;
        detail += 1 - is_smooth;
        split[ : , is_smooth ? smooth : detail] = to_vector(col(along_y, j) * col(along_x, i)');
      }
    }
    W[ : , 1 : nx * ny] = W[ : , 1 : nx * ny] * split;
    nx = (nx + 1) %/% 2;
    ny = (ny + 1) %/% 2;
  }
  return W;
}
