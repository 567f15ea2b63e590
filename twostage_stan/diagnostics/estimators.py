"""Monte Carlo error and convergence of arrays of draws, shaped (chain, draw, quantity)."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from twostage_stan.jit import compiled

# Noise makes Geyer's variance from tens of pools this many times too large at about one site in a hundred,
# and at one in ten thousand.
_CHANCE = (2.5, 4.5)
_ALIKE = 41  # sites, over which that noise averages to under a tenth
_R_HAT_DRAWS = 2000  # over all chains: more than this leave an R-hat no steadier than matters
_CHAIN_BITS = 2**9 - 1  # room for the halves of 256 chains


@compiled
def _geyer(series: np.ndarray) -> np.ndarray:
    """series is (quantity, chain, draw), centred on each quantity's mean over all chains."""
    n_quantities, n_chains, n = series.shape
    result = np.empty(n_quantities)
    for q in range(n_quantities):
        total, last, window = 0.0, np.inf, 0.0
        for lag in range(0, n, 2):
            even = odd = 0.0
            for chain in range(n_chains):
                x, later = series[q, chain], series[q, chain, lag:]
                for t in range(n - lag):
                    even += x[t] * later[t]
                for t in range(n - lag - 1):
                    odd += x[t] * later[t + 1]
            if lag == 0:
                total, window, floor = -even, -1.0, even / 4
            elif even + odd <= 0:
                break
            last = min(last, even + odd)
            total += 2 * last
            window += 2 * (2 * (n - lag) - 1) / n
        # Centring on the sample mean takes one variance of the mean out of each lag's term.
        result[q] = max(total, floor) / (n_chains * n * max(n_chains * n - window, n_chains * n / 2))
    return result


def variance_of_mean(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence. Chains that disagree count as autocorrelation."""
    centred = draws - draws.mean(axis=(0, 1), dtype=np.float64)
    return _geyer(np.ascontiguousarray(centred.transpose(2, 0, 1)))


def variance_within_chains(draws: np.ndarray) -> np.ndarray:
    """The part that autocorrelation explains, as if all chains shared one target."""
    return variance_of_mean(draws - draws.mean(axis=1, keepdims=True, dtype=np.float64))


def variance_between_chains(draws: np.ndarray) -> np.ndarray:
    return draws.mean(axis=1, dtype=np.float64).var(axis=0, ddof=1) / len(draws)


def block_means(draws: np.ndarray, block: int) -> np.ndarray:
    n_chains, n_draws, n_quantities = draws.shape
    return draws.reshape(n_chains, n_draws // block, block, n_quantities).mean(axis=2, dtype=np.float64)


def variance_across_pools(draws: np.ndarray, block: int) -> np.ndarray:
    """The variance of the mean when each `block` consecutive draws share a pool.

    A pool's error is a faint correlation across its whole block. The draws' own autocorrelations lose it
    in noise, but the block means show it.
    """
    within = variance_of_mean(draws)
    return np.maximum(within, variance_of_mean(block_means(draws, block))) if block > 1 else within


def pool_variances(draws: np.ndarray, block: int) -> np.ndarray:
    """The variance of the mean in three views: of the draws, of independent pools, of a chain of pools."""
    means = block_means(draws, block)
    independent = means.var(axis=(0, 1), ddof=1) / (means.shape[0] * means.shape[1])
    return np.stack([variance_of_mean(draws), independent, variance_of_mean(means)])


def shared_across_sites(variances: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """One variance from `pool_variances`, shaped (3, site, parameter).

    Only the third view is unbiased, but with tens of pools it is five times too large at one site in a
    thousand, and too small at others. So the steadier views are scaled to agree with it on average: over
    all sites, or if that gives more, over those that the steadier views show to mix about as slowly.
    """
    by_draws, independent, chained = variances
    steady = (by_draws + independent) / 2
    ratios = chained / (steady + 1e-300)
    excess = np.nanmean(ratios, axis=0)
    order = np.argsort(steady / (sd**2 + 1e-300), axis=0)
    ranked, alike = np.take_along_axis(np.where(np.isnan(ratios), excess, ratios), order, 0), ratios.copy()
    np.put_along_axis(alike, order, uniform_filter1d(ranked, _ALIKE, axis=0), 0)
    return np.maximum(by_draws, own_beyond_chance(np.maximum(excess, alike) * steady, chained, *_CHANCE))


def own_beyond_chance(common: np.ndarray, own: np.ndarray, unusual: float, rare: float) -> np.ndarray:
    """A variance from a steady figure that sites share, and from each site's noisy own.

    Noise makes `own` exceed `unusual` times the truth now and then, and `rare` times it all but never.
    A site beyond that does mix worse than the others, and its own figure counts in full.
    """
    return np.where(own > rare * common, own, np.maximum(common, own / unusual))


def pool_share(draws: np.ndarray, block: int) -> float:
    """How much of these quantities' error is the pools', rather than too few sweeps of them.

    The two halves of a block share a pool. If that matters, they are closer than halves that meet across a
    change of pool.
    """
    steps = np.diff(block_means(draws, block // 2), axis=1) ** 2
    steps /= steps.mean(axis=(0, 1)) + 1e-300
    shared = max(1 - steps[:, ::2].mean() / (steps[:, 1::2].mean() + 1e-300), 0)
    return float(2 * shared / (1 + shared))


def r_hat_stride(shape: tuple[int, ...]) -> int:
    """Long chains are thinned, by an odd number. That only adds noise, which raises an R-hat."""
    return 2 * (shape[0] * shape[1] // _R_HAT_DRAWS // 2) + 1


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of the rank-normalised split R-hats of location and of spread (Vehtari et al. 2021)."""
    draws = draws[:, :: r_hat_stride(draws.shape)]
    n_chains, n_draws, n_quantities = draws.shape
    half, series = n_draws // 2, draws.transpose(2, 0, 1)
    size, split = 2 * n_chains * half, np.empty((n_quantities, n_chains, 2, half))
    split[:, :, 0], split[:, :, 1] = series[..., :half], series[..., n_draws - half :]
    # Sorting is many times faster than finding the order, so each value carries its chain in its last bits.
    bits = split.view(np.int64)
    bits &= ~_CHAIN_BITS
    bits |= np.arange(2 * n_chains).reshape(-1, 2, 1)
    ordered = np.sort(split.reshape(n_quantities, size), axis=1).view(np.int64)
    scores = ndtri((np.arange(2, 2 * size + 1) / 2 - 0.375) / (size + 0.25))
    return _r_hat((ordered & ~_CHAIN_BITS).view(np.float64), ordered & _CHAIN_BITS, scores, 2 * n_chains)


@compiled
def _ranked_r_hat(values: np.ndarray, chains: np.ndarray, scores: np.ndarray, n_chains: int) -> float:
    """`values` ascend, and `chains` says whose each is. Ties share their middle rank."""
    size = len(values)
    means, squares, first = np.zeros(n_chains), 0.0, 0
    n = size / n_chains
    while first < size:
        last = first
        while last + 1 < size and values[last + 1] == values[first]:
            last += 1
        for k in range(first, last + 1):
            means[np.uint64(chains[k])] += scores[first + last]
            squares += scores[first + last] ** 2
        first = last + 1
    means /= n
    within = (squares - n * (means**2).sum()) / (n_chains * (n - 1))
    between = means.var() * n_chains / (n_chains - 1)
    return np.sqrt((n - 1) / n + between / within) if within > 1e-9 else np.inf


@compiled
def _r_hat(flat: np.ndarray, owners: np.ndarray, scores: np.ndarray, n_chains: int) -> np.ndarray:
    size = flat.shape[1]
    result = np.empty(len(flat))
    folded, folded_chains = np.empty(size), np.empty(size, np.int64)
    for q in range(len(flat)):
        values, chains = flat[q], owners[q]
        below, above = size // 2 - 1, size // 2
        median = (values[below] + values[above]) / 2
        for k in range(size):  # the distances from the median, sorted by merging its two sides
            if above == size or (below >= 0 and median - values[below] <= values[above] - median):
                folded[k], folded_chains[k] = median - values[below], chains[below]
                below -= 1
            else:
                folded[k], folded_chains[k] = values[above] - median, chains[above]
                above += 1
        result[q] = max(
            _ranked_r_hat(values, chains, scores, n_chains),
            _ranked_r_hat(folded, folded_chains, scores, n_chains),
        )
    return result


def pareto_k(largest: np.ndarray) -> np.ndarray:
    """The tail shape of each row of weights above its smallest (Zhang and Stephens 2009).

    It is shrunk towards 0.5 by ten observations, as in Pareto-smoothed importance sampling.
    """
    ordered = np.sort(largest.astype(np.float64), axis=1)
    excess = ordered[:, 1:] - ordered[:, :1]
    n = excess.shape[1]
    top = np.maximum(excess[:, -1:], 1e-300)
    excess = excess / top
    quartile = np.maximum(excess[:, int(n / 4 + 0.5) - 1, None], 1e-9)
    n_nodes = 30 + int(np.sqrt(n))
    nodes = 1 + (1 - np.sqrt(n_nodes / (np.arange(n_nodes) + 0.5))) / (3 * quartile)
    with np.errstate(all="ignore"):
        shapes = np.stack([np.log1p(-node[:, None] * excess).mean(axis=1) for node in nodes.T], axis=1)
        profile = n * (np.log(-nodes / shapes) - shapes - 1)
        weights = np.exp(profile - profile.max(axis=1, keepdims=True))
        best = (nodes * weights).sum(axis=1) / weights.sum(axis=1)
        shape = np.log1p(-best[:, None] * excess).mean(axis=1)
    return (n * np.nan_to_num(shape) + 5) / (n + 10)
