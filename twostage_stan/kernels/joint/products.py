"""Coordinates in which the ridge between `rho` and the coefficients is straight.

With the lag term, the data see the coefficients through (I - rho A) beta, where A takes this period's
covariates to last period's: for the intercept, that is (1 - rho) beta. If most counts are zero, the product
is known far better than either factor, and the posterior lies along a hyperbola. The products are linear in
the w that is defined by

    (I - rho A) (beta - centre) = (I - rho0 A) (w - centre) + (rho - its tangent in gamma) * lagged,

where `lagged` is last period's predictor less its response, as a combination of this period's covariates.

But the spatial prior is normal in beta, not in w. So `gamma` here is a site's own only as far as its data
outweigh its neighbours. The rest is the map's average, with which neighbours move together. The fields'
means count as one more site, which has only that average.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from twostage_stan.inputs.dataset import Panel
from twostage_stan.kernels.joint.curvature import persistence
from twostage_stan.kernels.joint.vector import Vector

_MOST_PERSISTENCE = 1 - 1e-9  # of a covariate, since rounding can take rho to 1
_STEADYING = 1e-9  # of a regression on covariates that may not vary


class Bent(NamedTuple):
    """The map at one point. The arrays after v have a row for each site, and one for the means."""

    v: np.ndarray
    ratio: np.ndarray  # (row, coefficient, coefficient) the slope of beta by w
    by_gamma: np.ndarray  # (row, coefficient)
    log_jacobian_by_gamma: np.ndarray

    @property
    def log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.ratio)[1].sum())


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("sjk,sk->sj", matrices, vectors)


def _picking(places: np.ndarray, size: int) -> sparse.csr_array:
    """A matrix whose rows pick out the variables at `places`, or nothing where that is negative."""
    rows = np.flatnonzero(places.ravel() >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, places.ravel()[rows])), (places.size, size))


def site_gammas(vector: Vector) -> sparse.csr_array:
    """The matrix that takes v to each site's `gamma`."""
    own = vector.sites[:, vector.model.layout.columns("gamma")]
    common = vector.scalars.get("rho", vector.scalars.get("mean[gamma]", -1))
    return sum(
        (_picking(places, vector.size) for places in own.T), _picking(np.full(len(own), common), vector.size)
    )


def _lagging(panel: Panel, terms: tuple[str, ...]) -> np.ndarray:
    """The regression of last period's covariates on this period's, at each site and then for the means.

    The slopes are those within sites. What differs only between them is left to the intercept.
    """
    pairs = (panel.observed[:, 1:] & panel.observed[:, :-1])[..., None]
    x = panel.x[..., list(map(panel.terms.index, terms))].astype(float)
    both, n = np.where(pairs, np.dstack([x[:, 1:], x[:, :-1]]), 0), len(terms)
    overall = both.sum(axis=(0, 1)) / max(pairs.sum(), 1)
    averages = np.where(pairs.any(axis=1), both.sum(axis=1) / np.maximum(pairs.sum(axis=1), 1), overall)
    now, before = np.hsplit((both - averages[:, None])[pairs[..., 0]], 2)
    steadying = _STEADYING * (len(now) * np.square(both).mean() + 1e-100) * np.eye(n)
    within, averages = (
        np.linalg.solve(now.T @ now + steadying, now.T @ before),
        np.vstack([averages, overall]),
    )
    result = np.tile(within, (len(averages), 1, 1))
    result[:, terms.index("Intercept")] = averages[:, n:] - averages[:, :n] @ within
    return result


class Products:
    """From w, followed by the average `gamma`, to v.

    It is exact whatever the `centre`, the likelihood's `curvature` there and the prior's `precision`.
    """

    def __init__(
        self,
        vector: Vector,
        panel: Panel,
        centre: np.ndarray,
        curvature: sparse.csr_array,
        precision: np.ndarray,
    ) -> None:
        model, size = vector.model, vector.size
        own, intercept = vector.sites[:, model.layout.columns("beta")], model.field_terms.index("Intercept")
        means = np.array([vector.scalars.get(f"mean[beta[{term}]]", -1) for term in model.field_terms])
        (n_sites, n), gammas, self._link = own.shape, site_gammas(vector), model.link
        self.average = gammas.mean(axis=0)

        # A site's coefficient is its own variable plus the field's mean, if there is one.
        of_sites, of_means = np.vstack([own, np.full(n, -1)]), np.tile(means, (n_sites + 1, 1))
        self._beta_of = _picking(of_sites, size + 1) + _picking(of_means, size + 1)
        shares = np.vstack([np.zeros((n_sites * n, n)), np.eye(n)]) * (means >= 0)
        less_means = sparse.csr_array(shares) @ (
            _picking(means, size)
            - sparse.kron(np.ones((1, n_sites)), sparse.eye_array(n)) @ _picking(own, size)
        )
        self._by_beta_of = sparse.csr_array(_picking(of_sites, size) + less_means)

        rows = curvature[own[:, intercept]]
        seen = curvature.diagonal()[own[:, intercept]]
        share = np.append(seen / (seen + precision[own[:, intercept]] + 1e-12), 0)
        gammas = sparse.vstack([gammas, self.average[None]], "csr")
        self._gamma_of = sparse.hstack([sparse.diags_array(share) @ gammas, 1 - share[:, None]], "csr")
        self._transposed = tuple(
            sparse.csr_array(matrix.T) for matrix in (self._by_beta_of, self._beta_of, self._gamma_of)
        )

        self._centre = np.append(centre, self.average @ centre)
        self._beta, self._gamma = (self._beta_of @ self._centre).reshape(-1, n), gammas @ centre
        self._rho, self._slope = persistence(self._link, self._gamma)
        self._lagging = _lagging(panel, model.field_terms)
        self._lagging[-1] *= np.outer(means >= 0, means >= 0)
        radius = np.abs(np.linalg.eigvals(self._lagging[-2:])).max()
        self._lagging *= _MOST_PERSISTENCE / max(radius, 1)
        self._left = np.eye(n) - self._rho[:, None, None] * self._lagging

        # The last response is not known here, but it is what leaves the intercept's own slope unchanged.
        lagged, rates = (
            _times(self._lagging, self._beta),
            self._slope[:, None, None] * np.linalg.inv(self._left),
        )
        along = np.zeros(size)
        along[own], along[vector.sites[:, model.layout.columns("gamma")]] = _times(rates, lagged)[:-1], 1
        along[vector.scalars.get("rho", [])] = 1
        informed = panel.observed.any(axis=1) & (seen > 0)
        missing = (rows @ along)[informed] / (seen * rates[:-1, intercept, intercept])[informed]
        lagged[:-1][informed, intercept] -= missing
        lagged[:-1][~informed, intercept] -= np.median(missing) if informed.any() else 0
        lagged[-1] = lagged[:-1].mean(axis=0) * (means >= 0)
        self._lagged = lagged

    def _at(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients less their centre, I - rho A, the last term of the definition, and rho's slope."""
        step = self._gamma_of @ (w - self._centre)
        rho, slope = persistence(self._link, self._gamma + step)
        left = self._left - (rho - self._rho)[:, None, None] * self._lagging
        away = (self._beta_of @ w).reshape(self._beta.shape) - self._beta
        return away, left, (rho - self._rho - self._slope * step)[:, None] * self._lagged, slope

    def straighten(self, v: np.ndarray) -> np.ndarray:
        w = np.append(v, self.average @ v)
        away, left, bend, _ = self._at(w)
        straight = np.linalg.solve(self._left, (_times(left, away) - bend)[..., None])[..., 0]
        w[:-1] += self._transposed[0] @ (straight - away).ravel()
        return w

    def bend(self, w: np.ndarray) -> Bent:
        straight, left, bend, slope = self._at(w)
        inverse = np.linalg.inv(left)
        away = _times(inverse, _times(self._left, straight) + bend)
        pushed = (slope - self._slope)[:, None] * self._lagged + slope[:, None] * _times(self._lagging, away)
        return Bent(
            w[:-1] + self._transposed[0] @ (away - straight).ravel(),
            inverse @ self._left,
            _times(inverse, pushed),
            slope * np.einsum("sjk,skj->s", inverse, self._lagging),
        )

    def pull_back(self, at: Bent, gradient: np.ndarray) -> np.ndarray:
        """From the gradient of v's log density to that of w's."""
        by_beta = (self._by_beta_of @ gradient).reshape(self._beta.shape)
        result = self._transposed[1] @ (_times(at.ratio.mT, by_beta) - by_beta).ravel()
        result += self._transposed[2] @ ((by_beta * at.by_gamma).sum(axis=1) + at.log_jacobian_by_gamma)
        result[:-1] += gradient
        return result

    def jacobian(self, at: Bent) -> sparse.csr_array:
        def blocks(values: np.ndarray) -> sparse.bsr_array:
            return sparse.bsr_array((values, np.arange(len(values)), np.arange(len(values) + 1)))

        change = blocks(at.ratio - np.eye(at.ratio.shape[1])) @ self._beta_of
        change += blocks(at.by_gamma[..., None]) @ self._gamma_of
        return sparse.eye_array(len(at.v), len(at.v) + 1) + self._transposed[0] @ change
