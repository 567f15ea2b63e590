// Stage one of the zinb model: one site on its own, under priors that ignore its neighbours.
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
}
data {
  int<lower=0> n_rows;  // observed responses, in order of time
  int<lower=1> n_terms;
  matrix[n_rows, n_terms] x;  // covariates, with a leading column of ones
  array[n_rows] int<lower=0> y;  // the count
  vector[n_rows] log_exposure;  // zeros if there is no exposure
  array[n_rows] int<lower=1> gap;  // periods since the site's last observation, or since the start

  // The parameters of each prior
  array[2] real intercept_prior;  // mean, sd
  array[2] real slope_prior;  // mean, sd
  array[2] real gamma_prior;  // location, scale
  array[2] real dispersion_prior;  // shape, rate
  array[2] real zero_inflation_prior;  // lower, upper
}
transformed data {
  vector[n_rows] log_y = log(fmax(to_vector(y), 0.5));
  int longest_gap = max(gap);
  array[n_rows] int order = sort_indices_asc(y);  // the rows by rising count
  vector[n_rows] count = sort_asc(to_vector(y));
  array[n_rows] int ties = ties_ahead(y);
  real log_factorial = sum(lgamma(to_vector(y) + 1));
}
parameters {
  vector[n_terms] beta;
  real gamma;  // rho = tanh(gamma)
  real<lower=0> dispersion;
  real<lower=0, upper=1> zero_inflation;
}
model {
  beta[1] ~ normal(intercept_prior[1], intercept_prior[2]);
  tail(beta, n_terms - 1) ~ normal(slope_prior[1], slope_prior[2]);
  gamma ~ logistic(gamma_prior[1], gamma_prior[2]);
  dispersion ~ gamma(dispersion_prior[1], dispersion_prior[2]);
  zero_inflation ~ uniform(zero_inflation_prior[1], zero_inflation_prior[2]);
  target += zinb_log_lik(beta, tanh(gamma), dispersion, zero_inflation, x, log_exposure, log_y,
                         longest_gap, order, count, ties, log_factorial, gap);
}
