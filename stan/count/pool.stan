// One site's log likelihood in the zinb model, as a function of its predictor m.
// The sampler loads this program, with one instance for each site, and supplies every prior itself.
functions {
  /** The distinct counts above 0, and how often each occurs. Both are padded with zeros. */
  array[] vector tally(array[] int y) {
    array[2] vector[size(y)] result = rep_array(zeros_vector(size(y)), 2);
    int k = 0;
    int last = 0;
    for (value in sort_asc(y)) {
      if (value > 0) {
        k += value > last;
        last = value;
        result[1, k] = value;
        result[2, k] += 1;
      }
    }
    return result;
  }

  int n_positive(vector values) {
    int n = 0;
    for (value in values) {
      n += value > 0;
    }
    return n;
  }

  /** The sum over the rows of lgamma(y + dispersion) - lgamma(dispersion). */
  real sum_log_rising(real dispersion, vector distinct, vector ties, int n_distinct) {
    real total = 0;
    if (n_distinct == 0) {
      // a branch of its own, since the interpreter cannot optimise one that may do nothing
      total = 0;
    } else if (dispersion > 1e6) {  // the plain difference would cancel
      for (k in 1:n_distinct) {
        total += ties[k] * (lgamma(distinct[k]) - lbeta(distinct[k], dispersion));
      }
    } else {
      // lgamma does not vectorise, but Stirling's series does. It is taken at x + 8, where it errs by 1e-11,
      // and x * (x + 1) * ... * (x + 7) is divided out.
      vector[n_distinct] x = head(distinct, n_distinct) + dispersion;
      vector[n_distinct] p = x .* (x + 7);
      vector[n_distinct] v = inv(x + 8);
      vector[n_distinct] w = square(v);
      vector[n_distinct] eight = p .* (p + 6) .* (p + 10) .* (p + 12);
      vector[n_distinct] log_gamma = -(x + 7.5) .* log(v) - x - log(eight)
          + v .* (1.0 / 12 - w .* (1.0 / 360 - w .* (1.0 / 1260 - w / 1680)));
      total = dot_product(head(ties, n_distinct), log_gamma)
          + sum(head(ties, n_distinct)) * (0.5 * log(2 * pi()) - 8 - lgamma(dispersion));
    }
    return total;
  }

  /**
   * One site's log likelihood: y[t] is 0 with probability zero_inflation, and otherwise
   * neg_binomial_2(mu[t], dispersion), where
   * log mu[t] = m[t] + rho * (log max(y[t - 1], 0.5) - m[t - 1]), and m includes the log exposure.
   */
  real zinb_log_lik(vector m, real rho, real dispersion, real zero_inflation, vector count,
                    real log_factorial, vector log_y, int longest_gap, vector distinct, vector ties,
                    int n_distinct, array[] int order, vector positive, int n_zero,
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

    // With odds = mu / dispersion, the negative binomial's log probability is
    // log_rising - log(y!) + y * log(odds / (1 + odds)) - dispersion * log(1 + odds).
    vector[n] log_odds = m + rho * before - log(dispersion);
    vector[n] odds_plus_one = exp(log_odds) + 1;
    vector[n] log1p_odds = log(odds_plus_one);  // many times faster than log1p
    if (dispersion > 1e6) {  // which makes its rounding show
      log1p_odds = log1p_exp(log_odds);
    }
    real total = sum_log_rising(dispersion, distinct, ties, n_distinct) - log_factorial
        + dot_product(count, log_odds - log1p_odds);
    vector[n] last_term = -dispersion * log1p_odds;  // which is all there is at y = 0

    if (n_zero > 0) {
      vector[n_zero] at_zeros = last_term[head(order, n_zero)];
      vector[n_zero] chance = zero_inflation + (1 - zero_inflation) * exp(at_zeros);
      real product = prod(chance);  // one logarithm will do, unless this underflows
      total += product > 1e-280 ? log(product) : sum(log(chance));
    }
    if (n_zero < n) {
      total += (n - n_zero) * log1m(zero_inflation) + dot_product(positive, last_term);
    }
    return total;
  }

  /** The sum over the rows of digamma(y + dispersion) - digamma(dispersion), by Stirling's series. */
  real rising_slope(real dispersion, vector distinct, vector ties, int n_distinct) {
    vector[n_distinct] x = head(distinct, n_distinct) + dispersion;
    if (dispersion > 1e6) {  // the plain difference would cancel
      vector[n_distinct] ratio = head(distinct, n_distinct) / dispersion;
      return dot_product(head(ties, n_distinct), log1p(ratio) + 0.5 * ratio ./ x);
    }
    // digamma(x) = digamma(x + 8) - 1 / x - ... - 1 / (x + 7), with those fractions in pairs
    vector[n_distinct] p = x .* (x + 7);
    vector[n_distinct] v = inv(x + 8);
    vector[n_distinct] w = square(v);
    vector[n_distinct] psi = -log(v) - 0.5 * v
        - w .* (1.0 / 12 - w .* (1.0 / 120 - w .* (1.0 / 252 - w / 240)))
        - (2 * x + 7) .* (inv(p) + inv(p + 6) + inv(p + 10) + inv(p + 12));
    return dot_product(head(ties, n_distinct), psi - digamma(dispersion));
  }

  /** The gradient of zinb_log_lik by (m, rho, dispersion, zero_inflation). */
  vector zinb_gradient(vector m, real rho, real dispersion, real zero_inflation, vector count,
                       real log_factorial, vector log_y, int longest_gap, vector distinct,
                       vector ties, int n_distinct, array[] int order, vector positive, int n_zero,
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
    vector[n] log_mu = m + rho * before;

    // Each row's log probability is as in the likelihood, where the last term is -dispersion * log(1 + odds).
    vector[n] odds = exp(log_mu - log(dispersion));
    vector[n] share = odds ./ (odds + 1);
    vector[n] log1p_odds = log(odds + 1);
    if (dispersion > 1e6) {
      log1p_odds = log1p(odds);
    }
    vector[n] last_by_odds = -dispersion * share;  // the last term's gradient by the log odds
    vector[n] last_by_dispersion = -log1p_odds;  // and by the dispersion, at those odds
    vector[n] last_term = -dispersion * log1p_odds;

    // The chance that a row is not an extra zero
    vector[n] plain = (1 - zero_inflation) * exp((1 - positive) .* last_term);
    vector[n] weight = plain ./ (plain + zero_inflation * (1 - positive));

    vector[n] score = count .* (1 - share) + weight .* last_by_odds;  // by log_mu
    real by_dispersion = rising_slope(dispersion, distinct, ties, n_distinct)
        - sum(score) / dispersion + dot_product(weight, last_by_dispersion);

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
    real by_inflation = (n - sum(weight)) / zero_inflation - sum(weight) / (1 - zero_inflation);
    return append_row(by_regression, [by_dispersion, by_inflation]');
  }
}
data {
  int<lower=0> n_rows;  // observed responses, in order of time
  array[n_rows] int<lower=0> y;  // the count
  array[n_rows] int<lower=1> gap;  // periods since the site's last observation, or since the start
}
transformed data {
  vector[n_rows] count = to_vector(y);
  real log_factorial = sum(lgamma(count + 1));
  vector[n_rows] log_y = log(fmax(count, 0.5));
  int longest_gap = max(gap);
  vector[n_rows] distinct = tally(y)[1];  // each count above 0 once, then zeros
  vector[n_rows] ties = tally(y)[2];  // how many rows have it
  int n_distinct = n_positive(ties);
  array[n_rows] int order = sort_indices_asc(y);  // the rows by rising count
  vector[n_rows] positive = fmin(count, 1);  // 1 or 0
  int n_zero = size(y) - n_positive(count);
}
parameters {
  vector[n_rows] m;
  real gamma;
  real raw_dispersion;
  real raw_zero_inflation;
}
model {
  real rho = tanh(gamma);
  real dispersion = exp(raw_dispersion);
  real zero_inflation = inv_logit(raw_zero_inflation);
  target += zinb_log_lik(m, rho, dispersion, zero_inflation, count, log_factorial, log_y,
                         longest_gap, distinct, ties, n_distinct, order, positive, n_zero, gap);
}
generated quantities {
  vector[n_rows + 3] gradient;  // by the parameters; autodiff would take twenty times as long
  {
    real rho = tanh(gamma);
    real dispersion = exp(raw_dispersion);
    real zero_inflation = inv_logit(raw_zero_inflation);
    gradient = zinb_gradient(m, rho, dispersion, zero_inflation, count, log_factorial, log_y,
                             longest_gap, distinct, ties, n_distinct, order, positive, n_zero, gap);

    // The chain rule through each link
    gradient[n_rows + 1] *= 1 - square(rho);
    gradient[n_rows + 2] *= dispersion;
    gradient[n_rows + 3] *= zero_inflation * (1 - zero_inflation);
  }
}
