// Galerkin finite elements with linear hat functions, on segments or triangles.
//
// `nodes` is (node, axis), and `cells` lists each cell's two or three nodes. Coefficients are given at the nodes
// and are linear within a cell; every integral is exact. Matrices are assembled as products of two (cell, node)
// tables, which is far faster to differentiate than a loop over cells.

/** Rows of n zeros, with values[r, c] placed in column columns[r, c] of row r. */
matrix scatter_rows(matrix values, array[,] int columns, int n) {
  matrix[rows(values), n] table = rep_matrix(0, rows(values), n);
  for (r in 1 : rows(values)) {
    for (c in 1 : cols(values)) {
      table[r, columns[r, c]] = values[r, c];
    }
  }
  return table;
}

/** A cell's length or area, which is negative if its corners run backward or clockwise. */
real signed_size(matrix corner) {
  if (cols(corner) == 1) {
    return corner[2, 1] - corner[1, 1];
  } else {
    return 0.5
           * ((corner[2, 1] - corner[1, 1]) * (corner[3, 2] - corner[1, 2])
              - (corner[3, 1] - corner[1, 1]) * (corner[2, 2] - corner[1, 2]));
  }
}

/** Each cell's length or area. */
vector cell_sizes(matrix nodes, array[,] int cells) {
  vector[size(cells)] sizes;
  for (e in 1 : size(cells)) {
    sizes[e] = abs(signed_size(nodes[cells[e]]));
  }
  return sizes;
}

/** The table that is one where a node is a corner of a cell. */
matrix cell_corners(matrix nodes, array[,] int cells) {
  return scatter_rows(rep_matrix(1, size(cells), cols(nodes) + 1), cells, rows(nodes));
}

/** The table of the slope, along an axis, of a node's hat function within a cell. */
matrix hat_slopes(matrix nodes, array[,] int cells, int axis) {
  matrix[size(cells), cols(nodes) + 1] slopes;
  for (e in 1 : size(cells)) {
    matrix[cols(nodes) + 1, cols(nodes)] corner = nodes[cells[e]];
    if (cols(nodes) == 1) {
      slopes[e] = [-1, 1] / signed_size(corner);
    } else {
      row_vector[3] across = axis == 1 ? corner[ : , 2]' : -corner[ : , 1]';
      slopes[e] = (across[{2, 3, 1}] - across[{3, 1, 2}]) / (2 * signed_size(corner));
    }
  }
  return scatter_rows(slopes, cells, rows(nodes));
}

/** The integrals of hat[i] hat[j]: the thesis's G. Multiply `sizes` by a factor to weight each cell. */
matrix mass_matrix(matrix corners, vector sizes) {
  real k = sum(corners[1]);
  vector[rows(sizes)] weight = sizes / (k * (k + 1));
  return add_diag(corners' * diag_pre_multiply(weight, corners), corners' * weight);
}

/** The integrals of hat[i] alpha hat[j]', where ' is the derivative along the axis of `slopes`. */
matrix advection_matrix(matrix corners, matrix slopes, vector sizes, vector alpha) {
  real k = sum(corners[1]);
  vector[rows(sizes)] weight = sizes / (k * (k + 1));
  return (diag_post_multiply(corners, alpha) + diag_pre_multiply(corners * alpha, corners))'
         * diag_pre_multiply(weight, slopes);
}

/** The integrals of hat[i] alpha' hat[j], which turn alpha u' into the conservative (alpha u)'. */
matrix divergence_matrix(matrix corners, matrix slopes, vector sizes, vector alpha) {
  return mass_matrix(corners, sizes .* (slopes * alpha));
}

/** The integrals of hat[i]' beta hat[j]'. Nothing diffuses through the boundary. */
matrix diffusion_matrix(matrix corners, matrix slopes, vector sizes, vector beta) {
  return slopes' * diag_pre_multiply(sizes .* (corners * beta) / sum(corners[1]), slopes);
}
