"""From what the chains saw in a window to the next plan."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import repeat

import numpy as np

from twostage_stan.diagnostics.estimators import variance_of_mean
from twostage_stan.kernels.joint.curvature import Curvature
from twostage_stan.kernels.joint.factoring import Joint, Quadratic
from twostage_stan.kernels.joint.hamiltonian import HamiltonianKernel
from twostage_stan.kernels.joint.hyperparameters import CarryingKernel, HoldingKernel
from twostage_stan.kernels.joint.noise import NoiseKernel
from twostage_stan.kernels.joint.ridge_flights import ridge_space
from twostage_stan.kernels.joint.site_pools import SitePoolKernel
from twostage_stan.kernels.joint.slides import SlideKernel
from twostage_stan.kernels.pools.proposal import learn, roles_in
from twostage_stan.methods.joint import constants as tune
from twostage_stan.methods.joint.chains import Plan, tuned
from twostage_stan.model import FAMILIES
from twostage_stan.runs.checkpoints import Arrays


def _blocks(joint: Joint, plan: Plan) -> list[slice]:
    """Of hyperparameters that move together. Those of one prior stay together: they share a ridge.

    Where fields can stand in for each other, their sds' posterior is bent, and each prior moves alone.
    """
    if plan.on_ridge:
        return joint.hyper_slices
    blocks: list[slice] = []
    for which in joint.hyper_slices:
        if blocks and which.stop - blocks[-1].start <= tune.LARGEST_BLOCK:
            blocks[-1] = slice(blocks[-1].start, which.stop)
        else:
            blocks.append(which)
    return blocks


def _with_moves(
    joint: Joint, plan: Plan, centre: np.ndarray, covariance: np.ndarray, angles: Iterable[float]
) -> Plan:
    carrying = tuple(
        CarryingKernel(
            plan.quadratic, which, centre[which], np.linalg.cholesky(covariance[which, which]), angle
        )
        for which, angle in zip(_blocks(joint, plan), angles, strict=False)
    )
    return replace(
        plan, carrying=carrying, holding=HoldingKernel(plan.quadratic, covariance) if carrying else None
    )


def first_plan(joint: Joint, v: np.ndarray, hyper: np.ndarray) -> Plan:
    gradient = joint.gradient(v, None)
    assert gradient is not None
    quadratic = joint.quadratic(joint.surveyor.at(*joint.design.predict(v)), v, gradient)
    plan = Plan(quadratic, HamiltonianKernel(tune.FIRST_STEP, tune.ANGLE), noise=NoiseKernel.of(joint))
    return _with_moves(joint, plan, hyper, tune.FIRST_VARIANCE * np.eye(len(hyper)), repeat(tune.FIRST_TURN))


def onto_ridge(joint: Joint, plan: Plan) -> Plan:
    """The next refit then finds the ridge."""
    assert plan.holding is not None
    centre = np.concatenate([block.centre for block in plan.carrying])
    return _with_moves(
        joint,
        replace(plan, on_ridge=True, held=True),
        centre,
        plan.holding.covariance,
        repeat(tune.FIRST_TURN),
    )


def _moments(draws: np.ndarray, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Of (chain, draw, hyperparameter) draws. Few draws say little of correlations, which are shrunk."""
    flat = np.concatenate(draws)
    centred, (n, d) = flat - flat.mean(axis=0), flat.shape
    covariance = centred.T @ centred / n
    least = tune.MOST_NARROWING * plan.holding.covariance.diagonal() if plan.holding else 0
    variances = np.maximum(covariance.diagonal(), least)
    return flat.mean(axis=0), np.where(np.eye(d, dtype=bool), variances, covariance * n / (n + tune.DOUBT))


def refitted(joint: Joint, plan: Plan, window: Arrays, settled: bool) -> Plan:
    """`window` has what `warm_up` returns, with a leading chain axis.

    Once the hyperparameters have `settled`, one factor may serve all chains' flights.
    """
    mean = {name: values.mean(axis=0) for name, values in window.items()}
    curvature = Curvature._make(mean[name] for name in Curvature._fields)
    quadratic, (centre, covariance) = (
        joint.quadratic(curvature, mean["v"], mean["gradient"]),
        _moments(window["hyper"], plan),
    )
    step, *angles = np.exp(mean["log_tunings"]).tolist()
    flight = replace(plan.flight, step=step)
    if settled and joint.uses_stand_ins:
        gaussian = joint.pruned_approximation(quadratic, joint.priors_at(centre))
        flight = replace(flight, step=step if flight.gaussian else tune.FIRST_STEP, gaussian=gaussian)
    if plan.on_ridge:
        flight = _ridge_flight(joint, quadratic, window, step, plan.held)
        plan = replace(plan, slides=SlideKernel.of(joint, np.concatenate(window["draws"])))
    plan = replace(plan, quadratic=quadratic, flight=flight, most_moves=None)
    return _with_moves(joint, plan, centre, covariance, angles)


def _ridge_flight(
    joint: Joint, quadratic: Quadratic, window: Arrays, step: float, held: bool
) -> HamiltonianKernel:
    draws = [
        (v, priors)
        for v, hyper in zip(np.concatenate(window["draws"]), np.concatenate(window["hyper"]), strict=True)
        if (priors := joint.priors_at(hyper)) is not None
    ]
    found = ridge_space(joint, quadratic, draws, min(len(draws) // 2, tune.RIDGE_SURVEYS), held)
    if found is None:
        return HamiltonianKernel(step, tune.ANGLE)
    return HamiltonianKernel(step, tune.RIDGE_ANGLE, found[1], found[0])


def with_pools(joint: Joint, plan: Plan, draws: np.ndarray, ess: np.ndarray, sizes: np.ndarray) -> Plan:
    """Pools of these (site,) `sizes`, which may be 0, aimed at (chain, draw, site, column) draws."""
    if not len(sites := np.flatnonzero(sizes)):
        return plan
    flat = np.concatenate(draws[:, :, sites])
    spread = np.maximum(flat.var(axis=0, dtype=np.float64), 1e-12)[:, None] * np.eye(flat.shape[2])
    proposal, _ = learn(
        flat, np.minimum(2 * ess[sites], len(flat) / 2), spread, roles_in(joint.model), tune.POOL_WIDENING
    )
    return replace(plan, pools=SitePoolKernel(sites, proposal, sizes[sites]))


def _costs(joint: Joint, plan: Plan) -> tuple[float, float]:
    """Rough seconds for a flight and for a factorisation. A formula and not a clock, so that runs repeat."""
    shape, flown = joint.factoriser.shape, (plan.flight.gaussian or joint.factoriser).shape
    rows = float(np.sum(FAMILIES[joint.model.family].cost(joint.likelihood.n_rows)))
    step = tune.FIXED_COST + tune.GRADIENT_COST * rows + tune.ENTRY_COST * int(flown.value_starts[-1])
    heights, widths = np.diff(shape.row_starts), np.diff(shape.firsts)
    factor = step / 2 + float(
        np.square(heights - widths / 2) @ (tune.UPDATE_COST + tune.PRODUCT_COST * widths)
    )
    return 1e-9 * step * (math.ceil(plan.flight.angle / plan.flight.step) + 1), 1e-9 * factor


def economical(joint: Joint, plan: Plan) -> Plan:
    """Fewer factorisations, where they cost much."""
    flight, factor = _costs(joint, plan)
    return replace(plan, most_moves=max(1, int(flight / factor)))


def grown_pools(
    joint: Joint, plan: Plan, sizes: np.ndarray, lagging: np.ndarray, ess: np.ndarray
) -> np.ndarray:
    """Twice the size for the sites that lag, the worst first, until pools cost their share of a flight."""
    more = np.where(lagging, np.clip(2 * sizes, tune.FIRST_POOL, tune.MOST_POOL) - sizes, 0)
    each, order = (
        1e-9 * FAMILIES[joint.model.family].cost(joint.likelihood.n_rows),
        np.argsort(ess, kind="stable"),
    )
    more[order[each @ sizes + np.cumsum((each * more)[order]) > tune.POOL_SHARE * _costs(joint, plan)[0]]] = 0
    return sizes + more


def with_repeats(joint: Joint, plan: Plan, draws: np.ndarray) -> Plan:
    """More moves for the blocks whose (chain, draw, hyperparameter) draws mix worst, for a flight's cost."""
    flight, factor = _costs(joint, plan)
    slowness = variance_of_mean(draws) / (draws.var(axis=(0, 1)) + 1e-300)
    needs = np.array([slowness[block.which].max() for block in plan.carrying]) ** 2 + 1e-300
    counts = np.round(min(flight / factor, tune.MOST_REPEATS) * needs / needs.sum()).astype(int)
    turns = [k for turn in range(counts.max()) for k in np.flatnonzero(counts > turn).tolist()]
    return replace(plan, repeats=tuple(turns), most_moves=None)


def seconds(joint: Joint, plan: Plan) -> float:
    """Of one iteration of one chain."""
    flight, factor = _costs(joint, plan)
    return flight + factor * len(plan.after_flight(0))


def retuned(joint: Joint, plan: Plan, draws: np.ndarray, carried: np.ndarray, lagging: bool) -> Plan:
    """For more draws of the hyperparameters. If they are `lagging`, every iteration has all their moves.

    `carried` has each block's sum of acceptances, and its tries.
    """
    rates = (carried[:, 0] / np.maximum(carried[:, 1], 1)).tolist()
    angles = (
        min(tuned(block.angle, rate, tune.CARRY_ACCEPTANCE, tune.RETUNING_GAIN), tune.MOST_TURN)
        for block, rate in zip(plan.carrying, rates, strict=True)
    )
    plan = _with_moves(joint, plan, *_moments(draws, plan), angles)
    return replace(plan, most_moves=None) if lagging else plan
