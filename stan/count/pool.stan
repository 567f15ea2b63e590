// The log likelihood of the zinb model at many candidates for each of many sites.
// It has no parameters: run it with the fixed_param sampler, for one draw.
functions {
  /**
   * rho times the residual of the period before. There is none at the first observation. A missing
   * period's residual is taken as rho times the one before it, so the term decays over a gap.
   */
  vector lag_term(vector residual, real rho, array[] int gap, int longest_gap) {
    int n = rows(residual);
    vector[n] term = rho * append_row(0, head(residual, n - 1));
    if (longest_gap > 1) {
      for (t in 2:n) {
        if (gap[t] > 1) {
          term[t] *= rho ^ (gap[t] - 1);
        }
      }
    }
    return term;
  }

  /** For each count in rising order, how many from there on are equal to it. */
  array[] int ties_ahead(array[] int y) {
    int n = size(y);
    array[n] int sorted = sort_asc(y);
    array[n] int ties = ones_int_array(n);
    for (back in 1:(n - 1)) {
      if (sorted[n - back] == sorted[n - back + 1]) {
        ties[n - back] += ties[n - back + 1];
      }
    }
    return ties;
  }

  /** The sum of log(Gamma(count + dispersion) / Gamma(dispersion)), once per distinct count. */
  real sum_log_rising(real dispersion, vector count, array[] int ties) {
    real log_gamma = lgamma(dispersion);
    real total = 0;
    int k = count[1] == 0 ? ties[1] + 1 : 1;
    while (k <= rows(count)) {
      if (dispersion > 1e6) {  // the plain difference would cancel
        total += ties[k] * (lgamma(count[k]) - lbeta(count[k], dispersion));
      } else {
        total += ties[k] * (lgamma(count[k] + dispersion) - log_gamma);
      }
      k += ties[k];
    }
    return total;
  }

  /**
   * One site's log likelihood: y[t] is 0 with probability zero_inflation, and otherwise
   * neg_binomial_2(mu[t], dispersion), where
   * log mu[t] = m[t] + rho * (log max(y[t - 1], 0.5) - m[t - 1]), with m = log_exposure + x * beta.
   */
  real zinb_log_lik(vector beta, real rho, real dispersion, real zero_inflation, matrix x,
                    vector log_exposure, vector log_y, int longest_gap, array[] int order,
                    vector count, array[] int ties, real log_factorial, array[] int gap) {
    int n = rows(x);
    vector[n] m = log_exposure + x * beta;
    vector[n] residual = log_y - m;
    vector[n] log_mu = m + lag_term(residual, rho, gap, longest_gap);

    // With odds = mu / dispersion, the negative binomial's log probability is
    // log_rising - log(y!) + y * log(odds) - (y + dispersion) * log(1 + odds).
    vector[n] log_odds = log_mu[order] - log(dispersion);
    vector[n] odds_plus_one = exp(log_odds) + 1;
    // log is many times faster than log1p, and its rounding shows only times a huge dispersion.
    vector[n] log1p_odds = dispersion > 1e6 ? log1p_exp(log_odds) : log(odds_plus_one);
    real total = sum_log_rising(dispersion, count, ties) - log_factorial
        + dot_product(count, log_odds - log1p_odds);

    int n_zero = count[1] == 0 ? ties[1] : 0;
    if (n_zero > 0) {
      total += sum(log(zero_inflation
          + (1 - zero_inflation) * exp(-dispersion * head(log1p_odds, n_zero))));
    }
    if (n_zero < n) {
      total += (n - n_zero) * log1m(zero_inflation)
          - dispersion * sum(tail(log1p_odds, n - n_zero));
    }
    return total;
  }

  /** The log likelihood of one site at each of its candidates, which lie end to end. */
  vector pool_log_lik(vector candidates, matrix x, array[] int y, vector log_exposure,
                      array[] int gap) {
    int n_rows = rows(x);
    int n_terms = cols(x);
    int width = n_terms + 3;
    vector[n_rows] log_y = log(fmax(to_vector(y), 0.5));
    int longest_gap = max(gap);
    array[n_rows] int order = sort_indices_asc(y);  // the rows by rising count
    vector[n_rows] count = sort_asc(to_vector(y));
    array[n_rows] int ties = ties_ahead(y);
    real log_factorial = sum(lgamma(to_vector(y) + 1));

    vector[rows(candidates) %/% width] log_lik;
    for (k in 1:rows(log_lik)) {
      int start = (k - 1) * width;
      vector[n_terms] beta = segment(candidates, start + 1, n_terms);
      real rho = tanh(candidates[start + n_terms + 1]);
      real dispersion = exp(candidates[start + n_terms + 2]);
      real zero_inflation = inv_logit(candidates[start + n_terms + 3]);
      log_lik[k] = zinb_log_lik(beta, rho, dispersion, zero_inflation, x, log_exposure, log_y,
                                longest_gap, order, count, ties, log_factorial, gap);
    }
    return log_lik;
  }
}
data {
  int<lower=1> n_sites;
  int<lower=0> n_rows;  // observed responses, in order of site and time
  int<lower=1> n_terms;
  array[n_sites] int<lower=0> n_observed;  // rows of each site
  matrix[n_rows, n_terms] x;  // covariates, with a leading column of ones
  array[n_rows] int<lower=0> y;  // the count
  vector[n_rows] log_exposure;  // zeros if there is no exposure
  array[n_rows] int<lower=1> gap;  // periods since the site's last observation, or since the start

  // Unconstrained candidates, site after site. Each is beta, rho, dispersion, zero_inflation.
  array[n_sites] int<lower=1> n_candidates;
  vector[sum(n_candidates) * (n_terms + 3)] candidates;
}
transformed data {
  int width = n_terms + 3;
  array[n_sites] int last = cumulative_sum(n_observed);
  array[n_sites] int first;
  for (i in 1:n_sites) {
    first[i] = last[i] - n_observed[i] + 1;
  }
}
generated quantities {
  vector[sum(n_candidates)] log_lik;
  {
    int done = 0;
    for (i in 1:n_sites) {
      int n = n_candidates[i];
      vector[n * width] site_candidates = segment(candidates, done * width + 1, n * width);
      matrix[n_observed[i], n_terms] site_x = x[first[i]:last[i]];
      array[n_observed[i]] int site_y = y[first[i]:last[i]];
      vector[n_observed[i]] site_log_exposure = log_exposure[first[i]:last[i]];
      array[n_observed[i]] int site_gap = gap[first[i]:last[i]];
      log_lik[(done + 1):(done + n)] = pool_log_lik(site_candidates, site_x, site_y,
          site_log_exposure, site_gap);
      done += n;
    }
  }
}
