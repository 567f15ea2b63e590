"""Each site slides along its own ridge, on which `rho` and the intercept trade off.

Let L be how far last period's `m` lies above last period's response, on average over a site's rows. The
average predictor is then a constant plus (1 - rho) L. A slide moves `gamma`, and the intercept with it so
that this product stays. Along that curve a site's posterior may be long, lopsided or have two modes, which
flights cross slowly. So each site's pool is an even grid on its curve, through the point that it is at.
"""

from dataclasses import dataclass, replace

import numpy as np

from twostage_stan.kernels.joint.approximation import State
from twostage_stan.kernels.joint.curvature import persistence
from twostage_stan.kernels.joint.factoring import Joint
from twostage_stan.kernels.joint.site_pools import SitePools

_WIDTH, _LEAST_WIDTH = 8.0, 1.2  # of a grid: in sds of the site's gamma, and in gamma
_JITTER = 0.15  # of a grid's centre, either way, as a share of its width


def _log_rest(joint: Joint, gamma: np.ndarray) -> np.ndarray:
    """log(1 - rho)."""
    return np.log(2) - np.logaddexp(0, 2 * gamma) if joint.model.link == "tanh" else -np.logaddexp(0, gamma)


@dataclass(frozen=True)
class SlideKernel:
    """It is exact whatever its `weights`, `responses` and grids."""

    sites: np.ndarray
    weights: np.ndarray  # (row,) whose sum at each of those sites is 1
    responses: np.ndarray  # their weighted average, on the scale of `m`
    centres: np.ndarray  # of the grids
    widths: np.ndarray
    nodes: int = 24
    sweeps: int = 100

    @classmethod
    def of(cls, joint: Joint, draws: np.ndarray) -> "SlideKernel | None":
        """From draws of v, and the curvature at the last. None if no site has a ridge of its own."""
        if "rho" not in joint.model.labels:
            return None
        m, scalars = joint.design.predict(draws[-1])
        curvature, (rho, slope) = joint.surveyor.at(m, scalars), persistence(joint.model.link, scalars[:, 0])
        weights = np.append(np.abs(curvature.band[1:, 1]), 0)  # rho times the next row's curvature
        total, cross = (_by_site(joint, values) for values in (weights, curvature.cross[:, 0]))
        if not len(sites := np.flatnonzero(total * (1 - rho) > 1e-100)):
            return None
        weights /= np.repeat(np.maximum(total, 1e-100), joint.likelihood.n_rows)
        above = -(np.abs(rho) * cross)[sites] / (slope * (1 - rho) * total)[sites]
        kernel = cls(sites, weights, _by_site(joint, weights * m)[sites] - above, *np.empty((2, 0)))
        return kernel.spanning(joint, draws[:, joint.vector.sites])

    def spanning(self, joint: Joint, draws: np.ndarray) -> "SlideKernel":
        """With grids that cover these (draw, site, column) draws."""
        own = draws[:, self.sites, joint.model.labels.index("rho")].astype(float)
        centres = (own.min(axis=0) + own.max(axis=0)) / 2
        return replace(self, centres=centres, widths=np.maximum(_WIDTH * own.std(axis=0), _LEAST_WIDTH))

    def __call__(self, joint: Joint, state: State, rng: np.random.Generator) -> tuple[State, float]:
        labels, (m, scalars) = joint.model.labels, joint.design.predict(state.v)
        columns = np.array([labels.index("beta[Intercept]"), labels.index("rho")])
        intercept, own = state.v[joint.vector.sites[self.sites][:, columns]].T
        # Grids tile the whole line, so every node of the site's own would have chosen the same one.
        edges = self.centres + self.widths * (rng.uniform(-_JITTER, _JITTER, len(own)) - 0.5)
        node = np.floor((own - edges) / self.widths * self.nodes) % self.nodes
        steps = (np.arange(self.nodes) - node[:, None]) * (self.widths / self.nodes)[:, None]

        gamma = scalars[self.sites, :1]
        log_stretch = _log_rest(joint, gamma) - _log_rest(joint, gamma + steps)  # of L, and so the Jacobian
        above = _by_site(joint, self.weights * m)[self.sites] - self.responses
        intercepts = intercept[:, None] + above[:, None] * np.expm1(log_stretch)
        points = np.column_stack([intercepts.ravel(), (own[:, None] + steps).ravel()])
        pools = SitePools(self.sites, columns, np.full(len(own), self.nodes), points, -log_stretch.ravel())
        return pools.swept(joint, state, self.sweeps, rng), 1.0


def _by_site(joint: Joint, values: np.ndarray) -> np.ndarray:
    """Sums over each site's rows."""
    n_rows = joint.likelihood.n_rows
    return np.add.reduceat(np.append(values, 0), np.cumsum(n_rows) - n_rows) * (n_rows > 0)
