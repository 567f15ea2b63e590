"""Sites without data, integrated out of the intrinsic prior and drawn afterwards.

With Q for the graph's Laplacian, o for the sites that stay and e for those that go, the prior of x[o] is the
Laplacian of a weighted graph: Q[o, o] + Q[o, e] B, where B = -Q[e, e]^-1 Q[e, o]. Given x[o], the others are
normal around B x[o] with precision Q[e, e] / variance.

The level's prior sees them too, but only their average. So in each component one of them stays as a deputy,
whose value is that average, and which counts for them all.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from twostage_stan.inputs.dataset import Dataset, Space
from twostage_stan.model.priors.spatial import SPATIAL, Structure, graph
from twostage_stan.model.priors.spatial.prior import pattern
from twostage_stan.model.spec import Model

_LEAST_SHARE = 0.2  # of the sites; fewer hardly hold the variances back
_MOST_BORDERING = 300  # sites, which all become neighbours


@dataclass(frozen=True)
class Condensed:
    dataset: Dataset  # of the sites that stay
    structure: Structure
    sites: np.ndarray  # their places in the whole map
    counts: np.ndarray  # how many sites each stands for
    gone: np.ndarray  # the places of those integrated out, deputies included
    contrasts: sparse.csc_array  # (edge, gone)
    averaging: np.ndarray  # (deputy, gone)
    border: np.ndarray  # the places of their neighbours
    follow: np.ndarray  # (gone, border): B

    def restored(self, points: np.ndarray, sds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Whole maps (draw, site, parameter) from those of the sites that stay, given (draw, field) `sds`."""
        from scipy.sparse.linalg import splu

        whole = np.zeros((len(points), int(self.counts.sum()), points.shape[2]), points.dtype)
        whole[:, self.sites] = points
        solve = splu(sparse.csc_array(self.contrasts.T @ self.contrasts)).solve
        spread, deputies = solve(self.averaging.T), self.gone[self.averaging.argmax(axis=1)]
        spread /= np.einsum("dg,gd->d", self.averaging, spread)
        for f, sd in enumerate(sds.T):
            noise = solve(self.contrasts.T @ rng.standard_normal((self.contrasts.shape[0], len(points))))
            values = self.follow @ whole[:, self.border, f].T + sd * noise
            whole[:, self.gone, f] = (values + spread @ (whole[:, deputies, f].T - self.averaging @ values)).T
        return whole


def _panel_at(dataset: Dataset, sites: np.ndarray) -> Dataset:
    panel = dataset.panel
    arrays = {name: getattr(panel, name) for name in ("y", "x", "offset", "trials", "upper")}
    some = {name: values[sites] for name, values in arrays.items() if values is not None}
    return Dataset(replace(panel, sites=tuple(panel.sites[s] for s in sites), groupings={}, **some), Space())


def condense(model: Model, dataset: Dataset) -> Condensed | None:
    """None unless every field is `icar`, there is no effect, and it is worth while."""
    from scipy.sparse.linalg import splu

    if model.effects or {field.spatial for field in model.fields} != {"icar"}:
        return None
    seen = np.asarray(dataset.panel.observed.any(axis=1))
    whole = SPATIAL["icar"].structure(dataset.space, len(seen), None)
    leaving = ~seen & ~whole.alone & np.isin(whole.component, whole.component[seen])
    contrasts = sparse.csc_array(graph.incidence(graph.edges_of(dataset.space), len(seen)), dtype=float)
    laplacian, gone = sparse.csr_array(contrasts.T @ contrasts), np.flatnonzero(leaving)
    border = np.flatnonzero((abs(laplacian) @ leaving > 0) & ~leaving)
    if leaving.mean() < _LEAST_SHARE or len(border) > _MOST_BORDERING:
        return None
    solve, across = splu(sparse.csc_array(laplacian[gone][:, gone])).solve, laplacian[gone][:, border]
    follow, groups = -solve(across.toarray()), np.unique(whole.component[gone])
    members = whole.component[gone] == groups[:, None]
    averaging, deputies = members / members.sum(axis=1, keepdims=True), gone[members.argmax(axis=1)]
    counts = (~leaving).astype(np.int64)
    counts[deputies] = members.sum(axis=1)
    sites, pick = np.flatnonzero(counts), sparse.eye_array(len(seen), format="csr")

    # Three kinds of contrast: the edges that stay, the paths through what goes, and each deputy's surprise.
    paths = sparse.coo_array(np.triu(-(across.T @ follow), 1).clip(0))
    joined = sparse.diags_array(np.sqrt(paths.data)) @ (pick[border[paths.row]] - pick[border[paths.col]])
    surprise = pick[deputies] - sparse.csr_array(averaging @ follow) @ pick[border]
    surprise = sparse.diags_array(np.einsum("dg,gd->d", averaging, solve(averaging.T)) ** -0.5) @ surprise
    touching = abs(contrasts) @ leaving > 0
    kept = sparse.csc_array(sparse.vstack([contrasts[~touching], joined, surprise]))[:, sites]
    kept.sort_indices()
    structure = replace(
        whole,
        **pattern(kept),
        values=kept.data[np.newaxis],
        rank=whole.rank - len(gone) + len(deputies),
        component=whole.component[sites],
        alone=whole.alone[sites],
    )
    outside = contrasts[touching][:, gone]
    return Condensed(
        _panel_at(dataset, sites), structure, sites, counts[sites], gone, outside, averaging, border, follow
    )
