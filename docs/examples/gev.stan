// Annual maxima at one site: a generalised extreme value distribution whose location follows the covariates.
functions {
  // The value that a standard GEV passes with probability 1 / years in each year
  real standard_level(real years, real xi) {
    return expm1(-xi * log(-log1m(1 / years))) / xi;
  }
}
data {
  int n_rows;
  int n_terms;
  vector[n_rows] y;
  matrix[n_rows, n_terms] x;
}
parameters {
  vector[n_terms] beta;  // of the location
  real log_scale;
  real<lower=-0.5, upper=0.5> xi;  // the shape: above 0 the upper tail is heavy
}
model {
  vector[n_rows] log_t = log1p(xi * exp(-log_scale) * (y - x * beta));
  xi ~ normal(0.1, 0.1);
  target += -n_rows * log_scale - (1 + 1 / xi) * sum(log_t) - sum(exp(-log_t / xi));
}
generated quantities {
  real scale = exp(log_scale);
  real level_100 = beta[1] + scale * standard_level(100, xi);  // at the covariates' means
}
