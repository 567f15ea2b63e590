"""The sites' kept draws, which may be far larger than memory.

They are written as they come, a part for each stretch of each chain. Diagnostics read all draws of a few
sites at a time, and the posterior's file is written a part at a time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from twostage_stan.errors import TwoStageError


@dataclass(frozen=True)
class Stored:
    """A float32 array in a file. It is read, not mapped: a process is charged for the pages that it maps."""

    path: Path
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> np.ndarray:
        (first, stop, _), width = rows.indices(self.shape[0]), math.prod(self.shape[1:])
        try:
            values = np.fromfile(self.path, np.float32, (stop - first) * width, offset=4 * first * width)
            return values.reshape(stop - first, *self.shape[1:])
        except (FileNotFoundError, ValueError):
            raise TwoStageError(
                f"{self.path} was removed or cut short while the fit ran. Repeat the command with --resume."
            ) from None


class Patch(NamedTuple):
    """Draws that take the place of some sites' own."""

    sites: np.ndarray
    values: np.ndarray  # (site, parameter, draw)


@dataclass(frozen=True)
class Part:
    """Consecutive draws of one chain."""

    source: np.ndarray | Stored  # (site, parameter, draw)
    chosen: range  # of the source's draws
    sums: np.ndarray  # (parameter, chosen draw) over the sites
    patches: tuple[Patch, ...] = ()

    @classmethod
    def of(cls, values: np.ndarray, stored: Stored | None = None) -> "Part":
        """If the `values` are `stored`, it lets go of them."""
        return cls(stored or values, range(values.shape[2]), values.sum(axis=0, dtype=np.float64))

    def at(self, draws: slice) -> "Part":
        patches = tuple(Patch(sites, values[..., draws]) for sites, values in self.patches)
        return Part(self.source, self.chosen[draws], self.sums[:, draws], patches)

    def patched(self, patch: Patch, gains: np.ndarray) -> "Part":
        """`gains` is what the patch adds to the sums."""
        return replace(self, sums=self.sums + gains, patches=(*self.patches, patch))

    def read(self, sites: np.ndarray) -> np.ndarray:
        """(site, parameter, draw), not to be written to. `sites` ascend."""
        chosen, span = self.chosen, self.source[sites[0] : sites[-1] + 1]
        values = span[..., chosen.start : chosen.stop : chosen.step]
        if len(span) > len(sites) or self.patches:
            values = values[sites - sites[0]]
        for patch in self.patches:
            places = np.minimum(np.searchsorted(sites, patch.sites), len(sites) - 1)
            wanted = sites[places] == patch.sites
            values[places[wanted]] = patch.values[wanted]
        return values


class Draws:
    """Stands for a (chain, draw, site, parameter) array, which `np.asarray` reads, and so does pickling.

    It can be sliced by chain, draw and site without reading anything. Sites may be listed, in order.
    """

    dtype = np.dtype(np.float32)

    def __init__(self, chains: Sequence[Sequence[Part]], sites: np.ndarray | None = None) -> None:
        self.chains, (n_sites, n_parameters, _) = chains, chains[0][0].source.shape
        self._sites = np.arange(n_sites) if sites is None else sites
        length = sum(len(part.chosen) for part in chains[0])
        self.shape = len(chains), length, len(self._sites), n_parameters
        self.size = math.prod(self.shape)

    @classmethod
    def joined(cls, runs: Sequence["Draws"]) -> "Draws":
        by_chain = zip(*(run.chains for run in runs), strict=True)
        return cls([[part for parts in chain for part in parts] for chain in by_chain])

    def spans(self) -> Iterator[tuple[int, slice, Part]]:
        """Each part, after its chain and its place among that chain's draws."""
        for chain, parts in enumerate(self.chains):
            first = 0
            for part in parts:
                yield chain, slice(first, first := first + len(part.chosen)), part

    def __getitem__(self, key: tuple[Any, ...]) -> "Draws":
        chains, draws, sites = (*key, slice(None)) if len(key) == 2 else key
        if draws == slice(None):
            return Draws(self.chains[chains], self._sites[sites])
        wanted = range(self.shape[1])[draws]
        kept: list[list[Part]] = [[] for _ in self.chains]
        for chain, span, part in self.spans():
            before, within = (len(range(wanted.start, end, wanted.step)) for end in (span.start, span.stop))
            if own := wanted[before:within]:
                kept[chain].append(part.at(slice(own[0] - span.start, own[-1] + 1 - span.start, own.step)))
        return Draws(kept[chains], self._sites[sites])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = np.empty((*self.shape[2:], *self.shape[:2]), dtype or self.dtype)
        for chain, span, part in self.spans():
            values[:, :, chain, span] = part.read(self._sites)
        return values.transpose(2, 3, 0, 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.transpose, (np.asarray(self).transpose(2, 3, 0, 1), (2, 3, 0, 1))


Points = np.ndarray | Draws


def pieces(points: Points) -> Iterator[tuple[int, slice, np.ndarray]]:
    """All of the draws, as whole maps (draw, site, parameter) after their chain and their place in it."""
    if isinstance(points, Draws):
        places = [(chain, span) for chain, span, _ in points.spans()]
    else:
        places = [(chain, slice(None)) for chain in range(len(points))]
    return ((chain, span, np.asarray(points[chain : chain + 1, span])[0]) for chain, span in places)


def site_sums(points: Points) -> np.ndarray:
    """(chain, draw, parameter), over the whole map."""
    if isinstance(points, Draws):
        return np.array([np.hstack([part.sums for part in parts]).T for parts in points.chains])
    return np.einsum("cdsp->cdp", points, dtype=np.float64)
