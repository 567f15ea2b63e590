"""Moves that cannot sample alone. Exact draws must stay exact under them, and must really move."""

import numpy as np
import pytest
from scipy import sparse

from tests.kernels.test_joint import DRAWS, joint_of, with_squares
from tests.kernels.test_ridge_flights import FIELD_PRIORS, weighted_draws
from twostage_stan.kernels import scaling
from twostage_stan.kernels.joint import slides
from twostage_stan.kernels.joint.approximation import State as JointState
from twostage_stan.kernels.joint.slides import SlideKernel
from twostage_stan.kernels.scaling import ScalingKernel, carried
from twostage_stan.kernels.sweeps.prior import VARIANCE, State
from twostage_stan.kernels.target import Target


def exact_draws(count):
    """Unconstrained sites, and log variances."""
    sites, log_variances, weights = weighted_draws()
    chosen = np.random.default_rng(5).choice(DRAWS, count, p=weights)
    sites = sites[chosen]
    sites[..., 2], sites[..., 3] = np.arctanh(sites[..., 2]), np.log(sites[..., 3])
    return sites, log_variances[chosen]


def largest_shift(before, after):
    """In a mean or a mean square, in standard errors."""
    change = with_squares(after.reshape(len(after), -1)) - with_squares(before.reshape(len(before), -1))
    return np.max(np.abs(change.mean(axis=0)) / (change.std(axis=0) / np.sqrt(len(change)) + 1e-12))


def slid(count):
    joint, (sites, hyper), rng = (
        joint_of("y ~ x", priors=FIELD_PRIORS),
        exact_draws(count),
        np.random.default_rng(1),
    )
    before = sites.reshape(count, -1)
    kernel = SlideKernel.of(joint, before)
    states = (JointState(v, 0.0, joint.priors_at(h), None) for v, h in zip(before, hyper, strict=True))
    return sites, np.reshape([kernel(joint, state, rng)[0].v for state in states], sites.shape)


def test_slides_keep_the_posterior_only_with_their_jacobian(monkeypatch):
    before, after = slid(1500)
    assert largest_shift(before, after) < 4
    assert np.corrcoef(before[:, 0, 2], after[:, 0, 2])[0, 1] < 0.6
    np.testing.assert_array_equal(before[..., [1, 3]], after[..., [1, 3]])
    true = slides.SitePools
    monkeypatch.setattr(slides, "SitePools", lambda *parts: true(*parts[:-1], 0 * parts[-1]))
    assert largest_shift(*slid(1500)) > 6


def scaled(count, field):
    joint, (sites, hyper), rng = (
        joint_of("y ~ x", priors=FIELD_PRIORS),
        exact_draws(count),
        np.random.default_rng(1),
    )
    root = rng.normal(size=(4, 4, 4))  # any quadratics will do
    kernel, target = (
        ScalingKernel(field, root @ root.mT / 2, rng.normal(size=(4, 4)), 0.5),
        Target(joint.model, joint.dataset),
    )
    after = []
    for points, log_variances in zip(sites, hyper, strict=True):
        state = State(points.copy(), np.zeros((3, 3)))
        state.hyper[:, VARIANCE] = np.exp(log_variances)
        state, _ = kernel(target, state, rng)
        after.append(np.append(np.log(state.hyper[field, VARIANCE]), state.points))
    return np.column_stack([hyper[:, field], sites.reshape(count, -1)]), np.array(after)


def test_scalings_keep_the_posterior_only_with_their_jacobian(monkeypatch):
    before, after = scaled(500, 2)
    assert largest_shift(before, after) < 4
    assert np.corrcoef(before[:, 0], after[:, 0])[0, 1] < 0.3
    monkeypatch.setattr(scaling, "carried", lambda *given: (carried(*given)[0], 0.0))
    assert largest_shift(*scaled(500, 2)) > 6


def test_a_scaling_is_undone_by_the_move_back_and_its_jacobian_is_that_of_differences():
    rng = np.random.default_rng(0)
    steps, root = sparse.csr_array(np.diff(np.eye(6), axis=0)), rng.normal(size=(6, 6))
    normal, field = (
        (steps.T @ steps, sparse.csr_array(root @ root.T / 9), rng.normal(size=6)),
        rng.normal(size=6),
    )
    moved, log_jacobian = carried(*normal, field, 0.3, 0.8)
    np.testing.assert_allclose(carried(*normal, moved, 0.8, 0.3)[0], field)
    slopes = [carried(*normal, field + unit, 0.3, 0.8)[0] - moved for unit in np.eye(6)]
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian)
