"""Derivatives without gradients: a quadratic through a cloud of log likelihoods."""

import numpy as np


class Cloud:
    """Fixed standard points, and the least-squares quadratic through values at them."""

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self._pairs = np.triu_indices(n)
        half = rng.standard_normal((len(self._pairs[0]) + 2 * n + 4, n))
        half *= np.sqrt(n) / np.linalg.norm(half, axis=1, keepdims=True) if n > 1 else 1
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        self.points = np.vstack([np.zeros(n), half, -half])
        products = self.points[:, self._pairs[0]] * self.points[:, self._pairs[1]]
        self._design = np.column_stack([np.ones(len(products)), self.points, products])
        self._solver = np.linalg.pinv(self._design)

    def fit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gradient, minus the Hessian, and the root mean square misfit, for each row of values."""
        n = self.points.shape[1]
        coefficients = values @ self._solver.T
        upper = np.zeros((len(values), n, n))
        upper[:, *self._pairs] = coefficients[:, n + 1 :]
        misfit = (values - coefficients @ self._design.T).std(axis=1)
        return coefficients[:, 1 : n + 1], -upper - upper.mT, misfit
