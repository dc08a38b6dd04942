// A spatial generalised linear model: Poisson counts, with a Matern field by finite elements (Lindgren et al. 2011).
//
//   y[i] ~ Poisson(exp(eta[i])),  eta = X beta + field(place)
//   (kappa^2 C + G) field = field_sd sqrt(4 pi) kappa sqrt(C) z,  z ~ N(0, I),  kappa = sqrt(8) / matern_range
//
// The field is given at the nodes of a mesh, and is linear between them. C is the mesh's lumped mass matrix and G is
// its diffusion matrix. The field has smoothness 1, and its correlation is 0.14 at the distance matern_range.
//
//   mesh = pse.Mesh.rectangle(np.linspace(-20, 120, 15), np.linspace(-20, 120, 15))
//   pse.StanModel("count ~ scale(depth)", tows, stan_file=..., coords=("x", "y"), mesh=mesh)
//
// The field's variance is too high near the mesh's edge, so let the mesh reach about one range beyond the places.
// The source's field has a free mean. Here it averages zero over the mesh, so that it does not trade off against the
// intercept. The priors are weak ones for covariates of about unit scale.
//
// A new term goes in `eta`, which every result uses. For an offset, declare a column such as `vector[N] effort`, and
// add log(effort). For another family, change the four lines marked FAMILY, and declare any parameter that it has.
functions {
  #include functions/fem.stan
  #include functions/spectral_fields.stan
}
data {
  int<lower=1> N;
  int<lower=1> P;
  array[N] int<lower=0> y;
  matrix[N, P] X;
  int<lower=3> n_places;
  matrix[n_places, 2] places;

  int<lower=3> n_nodes;
  int<lower=1> n_cells;
  matrix[n_nodes, 2] nodes;
  array[n_cells, 3] int<lower=1, upper=n_nodes> cells;
  array[N, 3] int<lower=1, upper=n_nodes> corner; // of the triangle that each row lies in
  matrix[N, 3] corner_weight;
}
transformed data {
  real extent = hypot(max(col(places, 1)) - min(col(places, 1)), max(col(places, 2)) - min(col(places, 2)));

  vector[n_nodes] C; // the diagonal: each node's share of the area
  matrix[n_nodes, n_nodes] G = rep_matrix(0, n_nodes, n_nodes);
  {
    vector[n_cells] areas = cell_sizes(nodes, cells);
    matrix[n_cells, n_nodes] corners = cell_corners(nodes, cells);
    C = corners' * areas / 3;
    for (axis in 1 : 2) {
      G += diffusion_matrix(corners, hat_slopes(nodes, cells, axis), areas, rep_vector(1, n_nodes));
    }
  }

  // The field's equation is diagonal along these eigenvectors, whatever kappa is, so it needs no solver.
  matrix[n_nodes, n_nodes] scaled_G = (G + G') ./ (2 * sqrt(C * C')); // symmetric despite rounding
  matrix[n_nodes, n_nodes] V = eigenvectors_sym(scaled_G);
  vector[n_nodes] lambda = fmax(eigenvalues_sym(scaled_G), 0);
}
parameters {
  vector[P] beta;
  real<lower=0> matern_range;
  real<lower=0> field_sd;
  vector[n_nodes] z_raw;
}
transformed parameters {
  vector[n_nodes] field = field_sd * (V * (matern_spectrum(lambda, matern_range) .* (V' * z_raw))) ./ sqrt(C);
  field -= dot_product(C, field) / sum(C);

  vector[N] eta = X * beta;
  for (k in 1 : 3) {
    eta += col(corner_weight, k) .* field[corner[ : , k]];
  }
}
model {
  beta ~ normal(0, 10);

  // These are penalised-complexity priors. Each has a 5% chance: of a range under a twentieth of the survey's extent,
  // and of a standard deviation over 3.
  matern_range ~ inv_gamma(1, 0.15 * extent);
  field_sd ~ exponential(1);
  z_raw ~ std_normal();

  y ~ poisson_log(eta); // FAMILY
}
generated quantities {
  vector[N] y_mean = exp(eta); // FAMILY
  array[N] int y_rep = poisson_rng(fmin(y_mean, 1e9)); // FAMILY
  vector[N] log_lik;
  for (i in 1 : N) {
    log_lik[i] = poisson_log_lpmf(y[i] | eta[i]); // FAMILY
  }
}
