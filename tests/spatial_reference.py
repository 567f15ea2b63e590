"""The spatial priors as textbooks write them, with dense matrices, and small maps to try them on."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from twostage_stan.inputs.dataset import Space

# Two components, {0, 1, 3, 5} and {2, 6, 7}, and the island 4.
BROKEN_MAP = Space(
    edges=np.array([[0, 1], [0, 3], [1, 3], [2, 6], [3, 5], [6, 7]]),
    coords=np.random.default_rng(0).uniform(0, 4, (8, 2)),
)


def scatter(n_sites, metric, rng):
    return Space(coords=rng.uniform([-120, 30], [-105, 45], (n_sites, 2)), metric=metric)


def laplacian(edges, n_sites):
    adjacent = np.zeros((n_sites, n_sites))
    adjacent[edges[:, 0], edges[:, 1]] = adjacent[edges[:, 1], edges[:, 0]] = 1
    return np.diag(adjacent.sum(axis=1)) - adjacent


def great_circle(coords):
    lon, lat = np.radians(coords).T[:, :, None]
    haversine = np.sin((lat - lat.T) / 2) ** 2 + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(haversine))


def distances(space, chord=False):
    if space.metric == "euclidean":
        return cdist(space.coords, space.coords)
    arc = great_circle(space.coords)
    return 2 * 6371 * np.sin(arc / (2 * 6371)) if chord else arc


def covariance(name, space, decay):
    """The Matérn covariance through its Bessel function."""
    smoothness = {"gp": 0.5, "matern32": 1.5, "matern52": 2.5}[name.split("-")[0]]
    scaled = np.sqrt(2 * smoothness) * decay * distances(space, chord=smoothness > 0.5)
    np.fill_diagonal(scaled, 1.0)
    matrix = 2 ** (1 - smoothness) / special.gamma(smoothness) * scaled**smoothness
    matrix *= special.kv(smoothness, scaled)
    np.fill_diagonal(matrix, 1 + 1e-6 * (smoothness > 0.5))
    return matrix


def vecchia(field, matrix, space):
    """The log density of a zero-mean field when each site depends on its 15 nearest predecessors."""
    distance = distances(space)
    taken = [int(np.argmin(np.sum(distances(space, chord=True) ** 2, axis=1)))]  # nearest the centroid
    total = stats.norm.logpdf(field[taken[0]], 0, np.sqrt(matrix[taken[0], taken[0]]))
    while len(taken) < len(field):
        site = int(distance[:, taken].min(axis=1).argmax())
        near = np.array(taken)[np.argsort(distance[site, taken])[:15]]
        weights = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, site])
        sd = np.sqrt(matrix[site, site] - weights @ matrix[near, site])
        total += stats.norm.logpdf(field[site], weights @ field[near], sd)
        taken.append(site)
    return total
