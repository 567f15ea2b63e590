"""The mode of v at middling hyperparameters, by Newton's method, and chains that start apart from there."""

from dataclasses import replace

import numpy as np

from twostage_stan.errors import TwoStageError
from twostage_stan.kernels.joint.factoring import Joint
from twostage_stan.kernels.joint.gaussians import is_variance
from twostage_stan.kernels.sweeps.prior import dispersed_places
from twostage_stan.methods.joint import constants as tune
from twostage_stan.model import FAMILIES, Model
from twostage_stan.model.parameters import Field
from twostage_stan.progress import Advance
from twostage_stan.runs.checkpoints import Arrays

_HELD = 1e9  # a curvature that keeps a variable where it is
_MOST_HALVINGS = 30
_FIRST_RHO = 0.5  # in gamma: a site's own guess is often near 1, where nothing else is identified


def _guess(joint: Joint) -> np.ndarray:
    """The family's own guess for sites with only an intercept, averaged over the map where it can be."""
    model, panel, vector = joint.model, joint.dataset.panel, joint.vector
    family, v = FAMILIES[model.family], np.zeros(vector.size)
    prior = family.defaults(panel).intercept
    fields = [Field("beta[Intercept]", "beta[Intercept]", "identity", "", prior, prior, prior, prior, None)]
    fields += [replace(fields[0], name="gamma", label="rho", link=family.link)] * model.lag
    alone = Model(model.family, model.lag, tuple(fields), model.family_extras)
    centre = family.start(alone, replace(panel, x=panel.x[..., :1]))[0][panel.observed.any(axis=1)]
    typical = dict(zip(alone.labels, np.median(centre, axis=0), strict=True))
    if model.lag:
        typical["rho"] = min(typical["rho"], _FIRST_RHO)
    for part, value in zip(alone.layout.parts, typical.values(), strict=True):
        place = vector.scalars.get(part.label, vector.scalars.get(f"mean[{part.name}]"))
        v[vector.sites[:, model.labels.index(part.label)] if place is None else place] = value
    return v


def _middling_hyperparameters(joint: Joint) -> np.ndarray:
    sd, values = tune.FIRST_SD * FAMILIES[joint.model.family].defaults(joint.dataset.panel).unit, []
    for one in joint.hyperparameters:
        lower, upper = one.bounds
        if one.support == "positive":
            own = tune.FIRST_SD if one.name.endswith("[gamma]") else sd
            value = own**2 if is_variance(one) else own
        else:  # a decay's bounds are orders of magnitude apart
            value = np.sqrt(lower * upper) if lower > 0 else lower + 0.7 * (upper - lower)
        values.append(one.unconstrain(np.array(value)))
    return np.array(values, float)


def find_mode(joint: Joint, advance: Advance, on_ridge: bool = False) -> Arrays:
    """`v` and `hyper`. The extras stay at their guess: at the joint mode, effects might explain all noise."""
    v, hyper, vector = _guess(joint), _middling_hyperparameters(joint), joint.vector
    if on_ridge:
        hyper[0] += np.log(tune.RIDGE_WIDENING) * (2 if is_variance(joint.hyperparameters[0]) else 1)
    held, priors = np.zeros(vector.size), joint.priors_at(hyper)
    held[vector.sites[:, joint.model.layout.extras]] = _HELD
    held[[vector.scalars[one.name] for one in joint.model.family_extras if one.name in vector.scalars]] = (
        _HELD
    )
    assert priors is not None
    height = joint.log_density(v, priors)
    for _ in range(tune.MOST_NEWTON_STEPS):
        gradient, gaussian = joint.gradient(v, None), None
        if gradient is not None:
            quadratic = joint.quadratic(joint.surveyor.at(*joint.design.predict(v)), v, gradient, held)
            gaussian = joint.approximation(quadratic, priors)
        if gaussian is None:
            raise TwoStageError(
                "The likelihood is not finite near the starting point. Look for extreme values in the "
                "responses, covariates and exposures."
            )
        step, z = gaussian.mean - v, gaussian.whiten(v)
        promised = gaussian.product(z, z) / 2
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            if (found := joint.log_density(v + share * step, priors)) > height + 0.3 * share * promised:
                v, height = v + share * step, found
                break
        advance(1)
        if 2 * promised < tune.NEWTON_SETTLED**2 * len(v):
            break
    return {"v": v, "hyper": hyper}


def disperse(hyper: np.ndarray, n_chains: int, rng: np.random.Generator) -> np.ndarray:
    """(chain, hyperparameter). A chain's first flight then takes its v far from the others' too."""
    return hyper + tune.DISPERSION * (2 * dispersed_places(rng, n_chains, len(hyper)) - 1)
