"""The spatial prior as a whole, for moves that shift every site at once."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from twostage_stan.jit import inner
from twostage_stan.stage_two.conditionals import Cache, empty_cache, rebuild
from twostage_stan.stage_two.prior import FLAT, MEAN, NORMAL, VARIANCE, Prior, State

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Tether(NamedTuple):
    """A factor exp(-|slack|^2 / 2) on the fields, whose slack grows by `loadings` as they move."""

    loadings: np.ndarray  # (site, field, mode)
    slack: np.ndarray  # (mode,)

    @classmethod
    def none(cls, n_sites: int, n_fields: int) -> "Tether":
        return cls(np.zeros((n_sites, n_fields, 0)), np.zeros(0))


@inner
def pull(tether: Tether, state: State, cache: Cache, site: int, commit: bool) -> float:
    """The change in the tether's log factor if the site moves to the cache's proposal."""
    total = 0.0
    for mode in range(len(tether.slack)):
        step = 0.0
        for f in range(len(cache.proposal)):
            step += tether.loadings[site, f, mode] * (cache.proposal[f] - state.points[site, f])
        total -= step * (tether.slack[mode] + step / 2)
        if commit:
            tether.slack[mode] += step
    return total


def contrasts(prior: Prior, state: State) -> tuple["csc_array", np.ndarray]:
    """U / sd for all fields, with columns in (field, site) order, and what it subtracts: their means."""
    from scipy.sparse import csc_array

    cache = empty_cache(prior)
    rebuild(prior, state, cache)
    scale = np.repeat(state.hyper[:, VARIANCE] ** -0.5, prior.starts[:, -1] - prior.starts[:, 0])
    starts = np.append(prior.starts[:, :-1].ravel(), prior.starts[-1, -1])
    shape = (len(cache.residual), prior.component.size)
    matrix = csc_array((cache.values * scale, prior.rows.astype(np.int64), starts), shape=shape)
    return matrix, np.repeat(state.hyper[:, MEAN], len(state.points))


def log_prior(prior: Prior, state: State, points: np.ndarray) -> np.ndarray:
    """Of each map in `points` (map, site, parameter) at the state's hyperparameters, up to a constant."""
    matrix, means = contrasts(prior, state)
    fields = points[:, :, : len(prior.settings)].transpose(2, 1, 0).astype(np.float64)
    total = -((matrix @ (fields.reshape(len(means), -1) - means[:, None])) ** 2).sum(axis=0) / 2
    for field, component, sizes, values in zip(
        prior.settings, prior.component, prior.component_size, fields, strict=True
    ):
        if field["level_kind"] != FLAT and sizes.any():
            sums = np.zeros((len(sizes), len(points)))
            np.add.at(sums, component[component >= 0], values[component >= 0])
            level = (sums[sizes > 0] / sizes[sizes > 0, None] - field["level_centre"]) / field["level_scale"]
            normal = field["level_kind"] == NORMAL
            total -= (level**2 / 2 if normal else 2 * np.logaddexp(level / 2, -level / 2)).sum(axis=0)
    return total
