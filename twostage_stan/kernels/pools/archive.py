"""Pools kept for reuse. Their log weights hold no prior, so they serve any."""

from typing import NamedTuple

import numpy as np

MOST_BYTES = 200_000_000  # older pools are dropped beyond this, and all if there is no room for one a chain


class Archive(NamedTuple):
    """Pools end to end. Pool p belongs to chain p modulo the number of chains."""

    sizes: np.ndarray  # (pool, site)
    candidates: np.ndarray  # float32 (candidate, parameter), unconstrained; by pool, then by site
    log_weights: np.ndarray  # (candidate,) log likelihood - log density drawn from


def merge(parts: list[Archive]) -> Archive:
    return parts[0] if len(parts) == 1 else Archive._make(map(np.concatenate, zip(*parts, strict=True)))


def ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sizes[i] row numbers from each firsts[i], end to end."""
    return np.arange(sizes.sum()) + np.repeat(firsts - np.cumsum(sizes) + sizes, sizes)
