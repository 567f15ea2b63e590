// The built-in gamma family as a site model. Fit it with --vary beta --vary gamma.
data {
  int n_rows;
  int n_terms;
  vector<lower=0>[n_rows] y;
  matrix[n_rows, n_terms] x;
  vector[n_rows] gap;
}
transformed data {
  vector[n_rows] log_y = log(y);
  int unbroken = max(gap) == 1;
}
parameters {
  vector[n_terms] beta;
  real gamma;
  real<lower=0> shape;
}
transformed parameters {
  real rho = tanh(gamma);
}
model {
  vector[n_rows] residual = log_y - x * beta;
  vector[n_rows] before = append_row(0, head(residual, n_rows - 1));
  vector[n_rows] log_ratio = residual - (unbroken ? rho * before : rho .^ gap .* before);  // log(y / mean)
  shape ~ gamma(0.01, 0.01);
  // y ~ gamma(shape, shape / mean), with lgamma called once and not for each row
  target += n_rows * (shape * log(shape) - lgamma(shape)) + shape * (sum(log_ratio) - sum(exp(log_ratio)));
}
