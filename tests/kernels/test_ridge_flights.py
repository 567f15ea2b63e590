from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from tests.kernels.test_joint import DRAWS, LAPLACIAN, PRIORS, X, Y, joint_of, normal, with_squares
from twostage_stan.diagnostics.estimators import variance_of_mean
from twostage_stan.kernels.joint.hamiltonian import HamiltonianKernel
from twostage_stan.kernels.joint.products import Bent
from twostage_stan.kernels.joint.ridge_flights import RidgeSpace, ridge_space
from twostage_stan.methods.joint.chains import Stretch, sample
from twostage_stan.methods.joint.draws import named_blocks
from twostage_stan.methods.joint.start import find_mode
from twostage_stan.methods.joint.tuning import first_plan
from twostage_stan.parallel.ticker import Ticker

FIELD_PRIORS = {name: prior for name, prior in PRIORS.items() if name != "shared"}
FIELD_PRIORS |= {"intercept": "normal(0, 0.5)", "level[x]": "normal(0, 0.3)", "slope": "normal(0, 0.3)"}


def fitted(joint):
    """A plan with ridge flights and nothing else, fitted to rough draws, and the mode."""
    start, rng = find_mode(joint, lambda _: None), np.random.default_rng(2)
    plan, priors = first_plan(joint, **start), joint.priors_at(start["hyper"])
    gaussian = joint.approximation(plan.quadratic, priors)
    draws = [(gaussian.position(0.7 * gaussian.noise(rng)), priors) for _ in range(20)]
    space, metric = ridge_space(joint, plan.quadratic, draws, 5)
    return replace(plan, flight=HamiltonianKernel(0.3, 1.9, metric, space), carrying=(), holding=None), start


@cache
def weighted_draws():
    """Of y ~ x, by importance sampling: the sites (draw, site, parameter), log variances and weights."""
    rng, smooth = np.random.default_rng(1), np.linalg.pinv(LAPLACIAN[:3, :3])
    variances = 0.5 / rng.gamma(6, size=(3, DRAWS, 1))
    levels = [
        rng.normal(0, 0.4, (DRAWS, 1)),
        rng.normal(0, 0.3, (DRAWS, 1)),
        rng.logistic(0.2, 0.2, (DRAWS, 1)),
    ]
    intercept, slope, gamma = (
        np.column_stack([level + np.sqrt(variance) * normal(smooth, rng), rng.normal(0, alone, DRAWS)])
        for level, variance, alone in zip(levels, variances, (0.5, 0.3, 0.4), strict=True)
    )
    rho, shape, residual, log_weights = np.tanh(gamma), rng.gamma(12, 1 / 8, (DRAWS, 4)), 0, 0
    for t in range(4):
        m = intercept + slope * X[:, t]
        scale = np.exp(m + rho * residual) / shape
        log_weights += np.nansum(stats.gamma.logpdf(Y[:, t], shape, scale=scale), axis=1)
        residual = np.where(np.isnan(Y[:, t]), rho * residual, np.log(Y[:, t]) - m)
    weights = special.softmax(log_weights)
    assert 1 / (weights @ weights) > 2000
    return np.stack([intercept, slope, rho, shape], axis=2), np.hstack(np.log(variances)), weights


def exact():
    """The moments of those, and their errors."""
    sites, log_variances, weights = weighted_draws()
    both = with_squares(np.hstack([sites.reshape(DRAWS, -1), log_variances]))
    return (mean := weights @ both), weights**2 @ (both - mean) ** 2


def scores(iterations=2500):
    joint = joint_of("y ~ x", priors=FIELD_PRIORS)
    plan, start = fitted(joint)
    draws = sample(joint, Stretch(plan, start["v"], start["hyper"], iterations, 1, 2, (), Ticker()))
    points, *_ = named_blocks(joint, kept := {name: values[None, 100:] for name, values in draws.items()})
    both = with_squares(
        np.dstack([joint.model.constrain(points).reshape(1, iterations - 100, -1), kept["hyper"]])
    )
    mean, variance = exact()
    return np.abs(both.mean(axis=(0, 1)) - mean) / np.sqrt(variance + variance_of_mean(both))


def test_ridge_flights_keep_the_posterior_only_with_their_jacobian(monkeypatch):
    assert scores().max() < 4.5
    true = Bent.log_jacobian.fget
    monkeypatch.setattr(Bent, "log_jacobian", property(lambda bent: -2 * true(bent)))
    assert scores().max() > 6


@pytest.mark.parametrize(
    ("formula", "spatial", "shared"),
    [
        ("y ~ x", "icar", ()),
        ("y ~ x", {"default": "leroux", "x": "matern32"}, ()),
        ("y ~ shared(x) + rw1(time)", "bym2", ("rho",)),
    ],
)
def test_the_map_its_jacobian_and_the_gradient_against_differences(formula, spatial, shared):
    joint, rng = joint_of(formula, spatial, {}, shared), np.random.default_rng(3)
    plan, start = fitted(joint)
    space, metric, size = plan.flight.space, plan.flight.gaussian, joint.vector.size
    assert isinstance(space, RidgeSpace)
    state = type("State", (), {"priors": joint.priors_at(start["hyper"])})
    point, direction = (
        metric.position(0.4 * metric.noise(rng)),
        metric.position(metric.noise(rng)) - metric.mean,
    )
    end, log_jacobian = space.leave(joint, state, point)
    np.testing.assert_allclose(space.enter(end)[0], point, atol=1e-8)
    np.testing.assert_allclose(joint.constraints @ end.v, 0, atol=1e-8)

    def bent(w):
        return space.products.bend(np.append(w, space.products.average @ w)).v

    slopes = [(bent(point[:size] + unit) - bent(point[:size] - unit)) / 2e-6 for unit in 1e-6 * np.eye(size)]
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian, abs=1e-5)
    ahead, behind = (space.leave(joint, state, point + step * direction) for step in (1e-6, -1e-6))
    rise = ahead[0].log_density + ahead[1] - behind[0].log_density - behind[1]
    assert space.gradient(joint, state.priors, point) @ direction == pytest.approx(rise / 2e-6, rel=1e-4)
