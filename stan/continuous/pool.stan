// One site's log likelihood in the gamma model, as a function of its predictor m.
// The sampler loads this program, with one instance for each site, and supplies every prior itself.
functions {
  /**
   * One site's log likelihood: y[t] ~ gamma(shape, shape / mu[t]), where
   * log mu[t] = m[t] + rho * (log y[t - 1] - m[t - 1]).
   */
  real gamma_log_lik(vector m, real rho, real shape, vector log_y, int longest_gap,
                     array[] int gap) {
    int n = rows(m);
    vector[n] residual = log_y - m;
    // The residual of the period before. There is none at the first observation, and a missing period's is
    // taken as rho times the one before it, so the lag term decays over a gap.
    vector[n] before = append_row(0, head(residual, n - 1));
    if (longest_gap > 1) {
      for (t in 2:n) {
        if (gap[t] > 1) {
          before[t] *= rho ^ (gap[t] - 1);
        }
      }
    }
    vector[n] log_ratio = residual - rho * before;  // log(y / mu)
    return n * (shape * log(shape) - lgamma(shape)) + shape * sum(log_ratio - exp(log_ratio))
        - sum(log_y);
  }

  /** The gradient of gamma_log_lik by (m, rho, shape). */
  vector gamma_gradient(vector m, real rho, real shape, vector log_y, int longest_gap,
                        array[] int gap) {
    int n = rows(m);
    vector[n] residual = log_y - m;
    // The residual of the period before. There is none at the first observation, and a missing period's is
    // taken as rho times the one before it, so the lag term decays over a gap.
    vector[n] before = append_row(0, head(residual, n - 1));
    if (longest_gap > 1) {
      for (t in 2:n) {
        if (gap[t] > 1) {
          before[t] *= rho ^ (gap[t] - 1);
        }
      }
    }
    vector[n] log_ratio = residual - rho * before;  // log(y / mu)
    vector[n] ratio = exp(log_ratio);
    vector[n] score = shape * (ratio - 1);  // by log mu
    real by_shape = n * (log(shape) + 1 - digamma(shape)) + sum(log_ratio - ratio);

    // The chain rule: m[t] also enters the next lag term, through residual[t].
    vector[n] by_before = rho * score;
    real by_rho = dot_product(score, before);
    if (longest_gap > 1) {
      for (t in 2:n) {
        if (gap[t] > 1) {
          by_before[t] *= rho ^ (gap[t] - 1);
          by_rho += (gap[t] - 1) * score[t] * before[t];
        }
      }
    }
    vector[n + 1] by_regression = append_row(score - append_row(tail(by_before, n - 1), 0), by_rho);
    return append_row(by_regression, by_shape);
  }
}
data {
  int<lower=0> n_rows;  // observed responses, in order of time
  vector<lower=0>[n_rows] y;  // the response
  array[n_rows] int<lower=1> gap;  // periods since the site's last observation, or since the start
}
transformed data {
  vector[n_rows] log_y = log(y);
  int longest_gap = max(gap);
}
parameters {
  vector[n_rows] m;
  real gamma;
  real raw_shape;
}
model {
  real rho = tanh(gamma);
  real shape = exp(raw_shape);
  target += gamma_log_lik(m, rho, shape, log_y, longest_gap, gap);
}
generated quantities {
  vector[n_rows + 2] gradient;  // by the parameters; autodiff would take twenty times as long
  {
    real rho = tanh(gamma);
    real shape = exp(raw_shape);
    gradient = gamma_gradient(m, rho, shape, log_y, longest_gap, gap);

    // The chain rule through each link
    gradient[n_rows + 1] *= 1 - square(rho);
    gradient[n_rows + 2] *= shape;
  }
}
