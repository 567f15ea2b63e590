"""A joint Gaussian approximation of the posterior, from which the first pools are drawn.

Each iteration fits a quadratic to every site's log likelihood over a small cloud of points, then samples
the spatial model with those quadratics. That is a Newton step for all sites at once, so whole fields
move together where rounds of pools would creep. Nothing here needs to be exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from twostage_stan.errors import TwoStageError
from twostage_stan.kernels.cloud import Cloud
from twostage_stan.kernels.sweeps.gaussian import sweep_gaussian
from twostage_stan.kernels.sweeps.prior import State, dispersed_places, initial_state
from twostage_stan.kernels.target import Target
from twostage_stan.methods.adaptive.constants import DISPERSION
from twostage_stan.methods.problem import Problem
from twostage_stan.model.families import FAMILIES
from twostage_stan.runs.checkpoints import Arrays
from twostage_stan.streams import Stream

_MAX_ITERATIONS = 60
_SWEEPS = 120
_LEAST_TASK_SECONDS, _MOST_TASKS = 0.04, 64
_SETTLED = 0.5  # root mean square step, in posterior sds, at which a site keeps its quadratic
_LARGEST_STEP = 1.0  # in `gamma` and the extras, where a quadratic holds only nearby


@dataclass
class _Quadratics:
    """value + gradient . d - d' curvature d / 2 at a distance d from each site's anchor."""

    anchor: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray

    def rise(self, points: np.ndarray) -> np.ndarray:
        step = points - self.anchor
        return np.einsum("sj,sj->s", step, self.gradient - _times(self.curvature, step) / 2)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("sjk,sk->sj", matrices, vectors)


def _concave(curvature: np.ndarray, gradient: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Bend each quadratic down, and enough that it promises no more than the site has to gain.

    Otherwise a site with a plateau, such as one of all zeros, drags its neighbours and the variance away.
    """
    values, vectors = np.linalg.eigh(curvature)
    least = _times(vectors.mT, gradient) ** 2 / (2 * np.minimum(3 + np.abs(height), 1e6)[:, None])
    values = np.maximum(np.abs(values), least + 1e-5)
    values = np.maximum(values, 1e-7 * values.max(axis=1, keepdims=True))  # so that it can be inverted
    return (vectors * values[:, None]) @ vectors.mT


def _positive(covariance: np.ndarray) -> np.ndarray:
    """Mend what rounding does to a nearly singular covariance."""
    sd = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    scale = sd[:, None] * sd[..., None]
    values, vectors = np.linalg.eigh(covariance / scale)
    return (vectors * np.maximum(values, 1e-8)[:, None]) @ vectors.mT * scale


def _joint(problem: Problem, state: State, fits: _Quadratics, rng: np.random.Generator) -> Arrays:
    """Each site's moments under the spatial prior, with the extras integrated out while sweeping."""
    f = problem.n_fields
    curvature, linear = fits.curvature, fits.gradient + _times(fits.curvature, fits.anchor)
    extras_covariance = np.linalg.inv(curvature[:, f:, f:])
    follow = -extras_covariance @ curvature[:, f:, :f]  # the extras' mean, per unit of the fields
    precision = curvature[:, :f, :f] + curvature[:, :f, f:] @ follow
    fields_linear = linear[:, :f] + _times(follow.mT, linear[:, f:])
    sweep_gaussian(problem.prior, state, precision, fields_linear, _SWEEPS // 4, rng)
    moments = sweep_gaussian(problem.prior, state, precision, fields_linear, _SWEEPS, rng)

    conditional = precision + moments.prior_precision[:, None] * np.eye(f)
    lift = np.concatenate([np.broadcast_to(np.eye(f), precision.shape), follow], axis=1)
    covariance = lift @ (np.linalg.inv(conditional) + moments.scatter) @ lift.mT
    covariance[:, f:, f:] += extras_covariance
    mean = _times(lift, moments.mean)
    mean[:, f:] += _times(extras_covariance, linear[:, f:])
    return {"mean": mean, "covariance": _positive(covariance), "conditional": conditional}


def _survey(target: Target, task: tuple[np.ndarray, np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
    """Around each site's centre, in its frame: the height, whether all is finite, and the cloud's fit."""
    (sites, centres, frames), counts = task, np.zeros(target.n_sites, np.int64)
    cloud = Cloud(centres.shape[1])
    counts[sites], points = (
        len(cloud.points),
        (centres[:, None] + cloud.points @ frames.mT).astype(np.float32),
    )
    values = target.log_factor(np.concatenate(points), counts).reshape(len(sites), -1)
    finite = np.isfinite(values).all(axis=1)
    return values[:, 0], finite, *cloud.fit(np.where(finite[:, None], values, 0))


def _surveys(
    problem: Problem, sites: np.ndarray, centres: np.ndarray, frames: np.ndarray
) -> list[np.ndarray]:
    """`_survey`, shared out among the workers."""
    seconds = (
        2e-9 * centres.shape[1] ** 2 * np.sum(FAMILIES[problem.model.family].cost(problem.n_rows[sites]))
    )
    parts = int(np.clip(seconds / _LEAST_TASK_SECONDS, 1, min(_MOST_TASKS, len(sites))))
    tasks = zip(*(np.array_split(values, parts) for values in (sites, centres, frames)), strict=True)
    return [np.concatenate(values) for values in zip(*problem.on_workers(_survey, tasks), strict=True)]


def approximate(problem: Problem, guess: tuple[np.ndarray, np.ndarray] | None = None) -> Arrays:
    """Each site's `mean`, `covariance` and its fields' `conditional` precision, and the `hyper`parameters.

    `guess` is a mean and covariance to begin from, in place of the family's own.
    """
    model, rng = problem.model, problem.rng(Stream.START)
    if guess is None:
        centre, sd = FAMILIES[model.family].start(model, problem.dataset.panel)
        guess = centre, sd[:, None] ** 2 * np.eye(sd.shape[1])
    centre, covariance = guess[0].copy(), guess[1]
    n_sites, n = centre.shape
    state = initial_state(problem.prior, centre)
    root = np.linalg.cholesky(covariance)
    fits = _Quadratics(
        centre.copy(), np.full(n_sites, -np.inf), np.zeros((n_sites, n)), np.linalg.inv(covariance)
    )
    radius, stride = np.full(n_sites, 0.5), np.ones(n_sites)
    due, nonlinear = np.ones(n_sites, bool), np.delete(np.arange(n), model.layout.columns("beta"))

    with problem.progress.task("Finding the posterior") as advance:
        for iteration in range(_MAX_ITERATIONS):
            sites = np.flatnonzero(due)
            frame = root[sites] * radius[sites, None, None]
            height, finite, gradient, curvature, misfit = _surveys(problem, sites, centre[sites], frame)

            # A step that fell far short of its promise is taken back, and the next is shorter.
            promised = fits.rise(centre)[sites]
            with np.errstate(invalid="ignore"):
                kept = finite & ~(height - fits.value[sites] < promised - 3 - 0.7 * np.abs(promised))
            stride[sites] = np.where(kept, np.minimum(2 * stride[sites], 1), stride[sites] / 4)
            rough = ~finite | (misfit > 1 + 0.05 * np.linalg.norm(gradient, axis=1))
            growth = np.where(rough, 0.4, np.where(misfit < 0.3, 2.0, 1.0))
            radius[sites] = np.clip(radius[sites] * growth, 0.02, 1.0)
            new, back = sites[kept], np.linalg.inv(frame[kept])
            fits.anchor[new], fits.value[new] = centre[new], height[kept]
            fits.gradient[new] = _times(back.mT, gradient[kept])
            fits.curvature[new] = back.mT @ _concave(curvature[kept], gradient[kept], height[kept]) @ back

            joint = _joint(problem, state, fits, rng)
            previous, root = root, np.linalg.cholesky(joint["covariance"])
            step = joint["mean"] - fits.anchor
            distance = np.linalg.norm(np.linalg.solve(root, step[..., None]), axis=(1, 2)) / np.sqrt(n)
            resized = np.abs(np.log(np.linalg.svd(np.linalg.solve(root, previous), compute_uv=False))).max(
                axis=1
            )
            due = (distance > _SETTLED) | (resized > 0.6) | np.isinf(fits.value) | (iteration == 0)
            due[sites[rough & (radius[sites] > 0.02)]] = True
            longest = np.abs(step[:, nonlinear]).max(axis=1, initial=1e-9)
            centre = fits.anchor + step * np.minimum(stride, _LARGEST_STEP / longest)[:, None]
            advance(1)
            if not due.any() or (
                iteration >= 4 and np.quantile(distance, 0.9) < 2 * _SETTLED and distance.max() < 2
            ):
                break

    if np.isinf(fits.value).any():
        names = ", ".join(
            problem.dataset.panel.sites[site] for site in np.flatnonzero(np.isinf(fits.value))[:10]
        )
        raise TwoStageError(
            f"The likelihood is not finite near any starting point tried for these sites: {names}. "
            "Look for extreme values in their responses, covariates and exposures."
        )
    unsettled = distance > 2
    joint["mean"][unsettled] = fits.anchor[unsettled]
    return {**joint, "hyper": state.hyper}


def disperse(problem: Problem, start: Arrays, n_chains: int) -> list[State]:
    """Chains that begin further apart than the posterior is wide, so that R-hat can see where they stay.

    Each has its own hyperparameters, and besides noise at every site, a shift of all its sites together.
    """
    rng, (n_sites, n) = problem.rng(Stream.START, 1), start["mean"].shape
    noise = rng.standard_normal((n_chains, n_sites, n)) + ndtri(dispersed_places(rng, n_chains, n))[:, None]
    points = start["mean"] + DISPERSION * (np.linalg.cholesky(start["covariance"]) @ noise[..., None])[..., 0]
    places = dispersed_places(rng, n_chains, problem.n_fields)
    return [
        initial_state(problem.prior, mine, place)
        for mine, place in zip(points.astype(np.float32), places, strict=True)
    ]


def quadratics(problem: Problem, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curvature and the linear term of each site's factor, across a posterior with these moments."""
    frame = np.linalg.cholesky(covariance)
    height, _, gradient, curvature, _ = _surveys(problem, np.arange(len(mean)), mean, frame)
    back = np.linalg.inv(frame)
    curvature = back.mT @ _concave(curvature, gradient, height) @ back
    return curvature, _times(back.mT, gradient) + _times(curvature, mean)
