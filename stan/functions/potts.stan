/*
 * Exact sums over the labels of a Potts model, by variable elimination.
 *
 * A labelling z has the weight exp(sum of log_weight[s, z[s]] + delta * S(z)), where S(z) counts the edges whose ends
 * agree. The sites are visited in turn. A table holds the total weight so far for each labelling of the frontier, which
 * is the visited sites that still have a neighbour to visit. A site is summed out when it leaves the frontier.
 *
 * The cost is the tables' total size. Labels with a share of zero take no room in them.
 */

/** The adjacency matrix, from each pair of neighbours given once. */
matrix potts_adjacency(int S, array[] int edge_from, array[] int edge_to) {
  matrix[S, S] adjacent = rep_matrix(0, S, S);
  for (e in 1 : size(edge_from)) {
    adjacent[edge_from[e], edge_to[e]] = 1;
    adjacent[edge_to[e], edge_from[e]] = 1;
  }
  return adjacent;
}

/**
 * The order of the visits, chosen greedily to keep the frontier small. Call it in transformed data.
 *
 * @return A row for each visit: the site; its number of possible labels; the table's size before and after; the first
 * and last of the visit's entries in potts_entries; one more than its number of visited neighbours; the largest table
 * so far; and then the possible labels.
 */
array[,] int potts_visits(array[] int edge_from, array[] int edge_to, matrix share) {
  int S = rows(share);
  int K = cols(share);
  matrix[S, S] adjacent = potts_adjacency(S, edge_from, edge_to);
  vector[S] choices = ceil(fmin(share, 1)) * rep_vector(1, K);
  vector[S] visited = rep_vector(0, S);
  array[S, 8 + K] int visits = rep_array(1, S, 8 + K);
  int table_size = 1;
  int used = 0;
  if (min(choices) == 0) {
    reject("Every site needs a share above zero.");
  }
  for (i in 1 : S) {
    vector[S] waiting = adjacent * (1 - visited);
    vector[S] leaving = visited .* (1 - fmin(abs(waiting - 1), 1));
    vector[S] growth = fmin(waiting, 1) .* log(choices) - adjacent * (leaving .* log(choices));
    // Among equals, take the site with the most neighbours behind it and the fewest ahead.
    vector[S] cost = growth - 0.01 * (adjacent * visited) + 0.001 * waiting + 1e6 * visited;
    int s = sort_indices_asc(cost)[1];
    int L = 0;
    for (k in 1 : K) {
      if (share[s, k] > 0) {
        L += 1;
        visits[i, 8 + L] = k;
      }
    }
    if (used + 1.0 * table_size * L > 1e6) {
      reject("The exact sum over the labels needs over a million terms. Merge land uses, set small shares to zero, ",
             "or give a graph with fewer neighbours.");
    }
    visits[i, 1] = s;
    visits[i, 2] = L;
    visits[i, 3] = table_size;
    visits[i, 5] = used + 1;
    used += table_size * L;
    visits[i, 6] = used;
    visited[s] = 1;
    table_size = 1;
    for (j in 1 : i) {
      if (waiting[visits[j, 1]] > adjacent[visits[j, 1], s]) {
        table_size *= visits[j, 2];
      }
    }
    visits[i, 4] = table_size;
    for (j in 1 : i - 1) {
      visits[i, 7] += adjacent[visits[j, 1], s] > 0;
    }
    visits[i, 8] = max(visits[1 : i, 4]);
  }
  return visits;
}

/** The number of entries in all the visits. */
int potts_size(array[,] int visits) {
  return visits[size(visits), 6];
}

/**
 * The indices that the visits use. Call it in transformed data. A visit has an entry for each labelling of the frontier
 * before it and each label of its site, with the frontier varying fastest.
 *
 * @return Three rows: one more than the number of visited neighbours that agree with the site; the entry's position in
 * the table after the visit; and the order that sorts the visit's entries by that position.
 */
array[,] int potts_entries(array[] int edge_from, array[] int edge_to, array[,] int visits) {
  int S = size(visits);
  int total = potts_size(visits);
  matrix[S, S] adjacent = potts_adjacency(S, edge_from, edge_to);
  vector[S] waiting = adjacent * rep_vector(1, S);
  array[S] int stride = rep_array(0, S); // of each visit's site in the table, or 0 if it is not in the frontier
  array[total] int agreeing, position, sorted;
  for (i in 1 : S) {
    int n = visits[i, 2] * visits[i, 3];
    array[n] int agree = rep_array(1, n);
    array[n] int after = rep_array(1, n);
    int next_stride = 1;
    stride[i] = visits[i, 3];
    waiting -= adjacent[ : , visits[i, 1]];
    for (j in 1 : i) {
      if (stride[j] > 0) {
        // The label of visit j is a digit of the entry's number.
        int place_value = stride[j];
        int base = visits[j, 2];
        if (adjacent[visits[i, 1], visits[j, 1]] > 0) {
          for (e in 0 : n - 1) {
            agree[e + 1] += visits[j, 9 + (e %/% place_value) % base] == visits[i, 9 + e %/% visits[i, 3]];
          }
        }
        stride[j] = 0;
        if (waiting[visits[j, 1]] > 0) {
          for (e in 0 : n - 1) {
            after[e + 1] += next_stride * ((e %/% place_value) % base);
          }
          stride[j] = next_stride;
          next_stride *= base;
        }
      }
    }
    agreeing[visits[i, 5] : visits[i, 6]] = agree;
    position[visits[i, 5] : visits[i, 6]] = after;
    sorted[visits[i, 5] : visits[i, 6]] = sort_indices_asc(after);
  }
  return {agreeing, position, sorted};
}

/** The factor that agreeing neighbours give to each entry of visit i, as (labelling before, label). */
matrix potts_bonds(real delta, int i, data array[,] int visits, data array[,] int entries) {
  int n = visits[i, 2] * visits[i, 3];
  array[n] int agreeing = entries[1, visits[i, 5] : visits[i, 6]];
  int most = visits[i, 7];
  vector[most] bond = exp(delta * linspaced_vector(most, 0, most - 1));
  return to_matrix(bond[agreeing], visits[i, 3], visits[i, 2]);
}

/** The table after visit i, from the weights of its entries. */
vector potts_sum_out(matrix joint, int i, data array[,] int visits, data array[,] int entries) {
  int n = visits[i, 2] * visits[i, 3];
  int merged = n %/% visits[i, 4];
  array[n] int sorted = entries[3, visits[i, 5] : visits[i, 6]];
  return (rep_row_vector(1, merged) * to_matrix(to_vector(joint)[sorted], merged, visits[i, 4]))';
}

/** The log of the total weight of all labellings. */
real potts_log_sum(matrix log_weight, real delta, data array[,] int visits, data array[,] int entries) {
  int widest = visits[size(visits), 8];
  vector[widest] table = rep_vector(1, widest);
  real total = 0;
  for (i in 1 : size(visits)) {
    row_vector[visits[i, 2]] own = log_weight[visits[i, 1], visits[i, 9 : 8 + visits[i, 2]]];
    real scale = log_sum_exp(own);
    matrix[visits[i, 3], visits[i, 2]] joint = (head(table, visits[i, 3]) * exp(own - scale))
                                               .* potts_bonds(delta, i, visits, entries);
    vector[visits[i, 4]] after = potts_sum_out(joint, i, visits, entries);
    real mass = sum(after);
    table[1 : visits[i, 4]] = after / mass;
    total += scale + log(mass);
  }
  return total;
}

/** The table before each visit, scaled to sum to one, at the start of the visit's row. */
matrix potts_forward(matrix log_weight, real delta, data array[,] int visits, data array[,] int entries) {
  int S = size(visits);
  int widest = visits[size(visits), 8];
  matrix[S, widest] tables = rep_matrix(1, S, widest);
  for (i in 1 : S - 1) {
    row_vector[visits[i, 2]] own = log_weight[visits[i, 1], visits[i, 9 : 8 + visits[i, 2]]];
    matrix[visits[i, 3], visits[i, 2]] joint = (tables[i, 1 : visits[i, 3]]' * exp(own - log_sum_exp(own)))
                                               .* potts_bonds(delta, i, visits, entries);
    vector[visits[i, 4]] after = potts_sum_out(joint, i, visits, entries);
    tables[i + 1, 1 : visits[i, 4]] = after' / sum(after);
  }
  return tables;
}

/** The log of each site's chance of each label. It stays accurate where the chance itself would round to zero. */
matrix potts_log_chances(matrix log_weight, real delta, data array[,] int visits, data array[,] int entries) {
  int S = size(visits);
  int widest = visits[size(visits), 8];
  matrix[S, widest] tables = potts_forward(log_weight, delta, visits, entries);
  matrix[S, cols(log_weight)] log_chance = rep_matrix(negative_infinity(), S, cols(log_weight));
  vector[widest] ahead = rep_vector(1, widest); // the weight of the later visits, for each labelling of the frontier
  for (back in 1 : S) {
    int i = S + 1 - back;
    int n = visits[i, 3];
    int L = visits[i, 2];
    array[L] int labels = visits[i, 9 : 8 + L];
    array[n * L] int position = entries[2, visits[i, 5] : visits[i, 6]];
    row_vector[L] own = log_weight[visits[i, 1], labels];
    matrix[n, L] onward = to_matrix(ahead[position], n, L) .* potts_bonds(delta, i, visits, entries);
    row_vector[L] whole = own + log(tables[i, 1 : n] * onward);
    vector[n] before = onward * softmax(own');
    log_chance[visits[i, 1], labels] = whole - log_sum_exp(whole);
    ahead[1 : n] = before / sum(before);
  }
  return log_chance;
}

/** A joint draw of the labels, as (site, label) with a 1 at each site's label and 0 elsewhere. */
matrix potts_labels_rng(matrix log_weight, real delta, data array[,] int visits, data array[,] int entries) {
  int S = size(visits);
  int widest = visits[size(visits), 8];
  matrix[S, widest] tables = potts_forward(log_weight, delta, visits, entries);
  matrix[S, cols(log_weight)] z = rep_matrix(0, S, cols(log_weight));
  vector[widest] drawn = rep_vector(1, widest); // 1 at the frontier's labelling, as the later visits drew it
  for (back in 1 : S) {
    int i = S + 1 - back;
    int n = visits[i, 3];
    int L = visits[i, 2];
    array[L] int labels = visits[i, 9 : 8 + L];
    array[n * L] int position = entries[2, visits[i, 5] : visits[i, 6]];
    row_vector[L] own = log_weight[visits[i, 1], labels];
    matrix[n, L] joint = (tables[i, 1 : n]' * exp(own - log_sum_exp(own))) .* potts_bonds(delta, i, visits, entries);
    vector[n * L] running = cumulative_sum(to_vector(joint) .* drawn[position]);
    real u = uniform_rng(0, 1);
    vector[n * L + 1] passed = append_row(0, ceil(fdim(running / running[n * L], u)));
    matrix[n, L] chosen = to_matrix(tail(passed, n * L) - head(passed, n * L), n, L);
    z[visits[i, 1], labels] = rep_row_vector(1, n) * chosen;
    drawn[1 : n] = chosen * rep_vector(1, L);
  }
  return z;
}

/**
 * Each row's log density with its site's label summed out.
 *
 * @param log_chance, log_density Each site's chance of each label, and each row's density under each label.
 * @param counted 1 if the chances were found with these rows among the data, and 0 if not. A row that was counted is
 * taken out again, by p(y | the others) = 1 / E[1 / p(y | label) | all rows].
 */
vector potts_row_log_densities(matrix log_chance, array[] int site, matrix log_density, int counted) {
  int N = size(site);
  int K = cols(log_chance);
  real power = 1 - 2 * counted;
  matrix[N, K] terms = log_chance[site] + power * log_density;
  vector[N] largest = terms[ : , 1];
  for (k in 2 : K) {
    largest = fmax(largest, terms[ : , k]);
  }
  return power * (largest + log(exp(terms - rep_matrix(largest, K)) * rep_vector(1, K)));
}
