"""What a fit is likely to take, before it starts."""

import os
from typing import NamedTuple

import numpy as np

from twostage_stan.errors import InputError
from twostage_stan.inputs.dataset import Panel
from twostage_stan.kernels.joint.factoring import MOST_ENTRIES
from twostage_stan.kernels.joint.posterior import needs_joint_steps
from twostage_stan.methods.adaptive.constants import EASY_FIELDS, FIRST_GROWTH
from twostage_stan.methods.joint import constants as tune
from twostage_stan.methods.settings import Settings
from twostage_stan.model import FAMILIES, Model
from twostage_stan.model.priors.effects import count_effects

# These were fitted to the panels of docs/performance.md.
_CANDIDATES = 6000  # of each site at an ESS of 400, with warm-up and the sweeps counted in candidates
_RIDGE_STEPS = 60_000  # of a whole fit along a ridge
_VARIABLE_COST, _PRODUCT_COST = 150.0, 2.0  # nanoseconds in a step; the second for each covariate's value
_MANY_ZEROS, _MANY_EMPTY = 0.3, 0.2  # shares of the counts, and of the sites


class Effort(NamedTuple):
    core_seconds: float | None  # None if NUTS decides it
    memory: float  # bytes


def might_slide(model: Model, panel: Panel, settings: Settings) -> bool:
    """Whether whole fields might move along a ridge. That takes ten times longer, and only sampling tells."""
    if settings.method != "adaptive" or model.site_model or not model.fields or FAMILIES[model.family].latent:
        return False
    counts = FAMILIES[model.family].response in ("count", "successes")
    sparse = model.lag and counts and np.mean(panel.y[panel.observed] == 0) > _MANY_ZEROS
    return bool(
        sparse or (not needs_joint_steps(model) and np.mean(~panel.observed.any(axis=1)) > _MANY_EMPTY)
    )


def _longer(settings: Settings) -> float:
    """Than at an ESS of 400, of which warm-up is a part."""
    return 0.3 * settings.chains / 4 + 0.7 * settings.ess / 400


def _joint_effort(model: Model, panel: Panel, settings: Settings, sliding: bool) -> Effort:
    n_rows, effects = panel.observed.sum(axis=1), count_effects(model.effects, panel)
    n_rows = n_rows[n_rows > 0]  # sites without data cost next to nothing
    values = len(panel.sites) * len(model.labels) + effects
    moving = len(n_rows) * len(model.labels) + effects
    gradient = tune.GRADIENT_COST * float(np.sum(FAMILIES[model.family].cost(n_rows)))
    gradient += _PRODUCT_COST * int(n_rows.sum()) * panel.x.shape[2]
    step = 1e-9 * (tune.FIXED_COST + gradient + _VARIABLE_COST * moving)
    iterations = 3 * settings.ess + settings.chains * sum(tune.WINDOWS)
    # A flight's steps grow as the fourth root of the dimension.
    seconds = 2 + step * (_RIDGE_STEPS * _longer(settings) if sliding else moving**0.25 * iterations)
    # A field for every period and site has a factor with a band as wide as the map, and a border like it.
    band = sum(
        16.0 * panel.y.size * min(len(panel.sites), 10 * len(panel.times))
        for one in model.effects
        if len(one.term.index) > 1
    )
    return Effort(seconds, 4e8 + min(band, 8.0 * MOST_ENTRIES) + 4.0 * values * 8 * settings.ess)


def expected_effort(model: Model, panel: Panel, settings: Settings, sliding: bool = False) -> Effort:
    values = len(panel.sites) * len(model.labels)
    if settings.method != "adaptive":
        values += count_effects(model.effects, panel)
        draws = settings.chains * (18_000 if settings.paper_lengths else settings.draws or 1000)
        return Effort(None, 4e8 + 24.0 * values * draws)
    if model.site_model:
        return Effort(None, 4e8 + 24.0 * values * 15 * settings.ess)
    if sliding or needs_joint_steps(model):
        return _joint_effort(model, panel, settings, sliding)
    family = FAMILIES[model.family]
    seconds = 1e-9 * _CANDIDATES * float(np.sum(family.cost(panel.observed.sum(axis=1))))
    seconds *= FIRST_GROWTH ** max(0, len(model.fields) - EASY_FIELDS) * (
        2.5 if family.latent and model.lag else 1
    )
    memory = 4e8 + min(1.5e9, 4e4 * values) + 2500.0 * values + 80.0 * panel.y.size
    return Effort((3 + seconds) * _longer(settings), memory)


def refuse_if_too_large(effort: Effort) -> None:
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if effort.memory > 1.5 * memory:
        raise InputError(
            f"This fit needs about {effort.memory / 1e9:,.0f} GB of memory, and the machine has "
            f"{memory / 1e9:,.0f} GB. Lower --ess or --draws, or use a larger machine."
        )
