"""Where the other sites say that each site's fields are."""

import math

import numpy as np
from scipy.sparse import csc_array
from scipy.special import logit

from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.methods.problem import Problem
from twostage_stan.model.priors.spatial import Structure

_WIDENING = 1.2
_DRAWS = 400


def conditional_prior(
    structure: Structure, values: np.ndarray, mean: np.ndarray, variance: np.ndarray, node: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's mean and variance given the others, for (draw, site) values of one field.

    With Q = U'U they are value - Q (value - mean) / diag(Q) and variance / diag(Q). An island's are NaN.
    """
    centres, variances = np.empty(values.shape), np.empty(values.shape)
    for k in np.unique(node):
        draws = node == k
        contrasts = csc_array(
            (structure.values[k], structure.rows, structure.starts), (structure.n_contrasts, values.shape[1])
        )
        diagonal = np.where(structure.alone, np.nan, contrasts.power(2).sum(axis=0))
        pull = contrasts.T @ (contrasts @ (values[draws] - mean[draws, None]).T)
        centres[draws], variances[draws] = values[draws] - pull.T / diagonal, variance[draws, None] / diagonal
    return centres, variances


def focused_priors(problem: Problem, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """(site, field) centres and scales: the conditional prior's mean and, widened, its total sd.

    They only decide where candidates fall, so the nearest tabulated dependence is near enough.
    """
    kept = slice(None, None, max(1, math.prod(outcome.points.shape[:2]) // _DRAWS))
    hyper = {name: draws[:, kept].ravel() for name, draws in outcome.hyper.items()}
    centre, sd = np.empty((2, problem.n_sites, problem.n_fields))
    for f, (field, structure) in enumerate(zip(problem.model.fields, problem.structures, strict=True)):
        values = np.asarray(outcome.points[:, kept])[..., f].reshape(-1, problem.n_sites).astype(np.float64)
        node = np.zeros(len(values), int)
        if dependence := structure.dependence:
            drawn = (np.log if dependence.link == "exp" else logit)(hyper[f"{dependence.name}[{field.name}]"])
            node = np.abs(drawn[:, None] - dependence.grid).argmin(axis=1)
        mean = hyper.get(f"mean[{field.name}]", np.zeros(len(values)))
        centres, variances = conditional_prior(
            structure, values, mean, hyper[f"variance[{field.name}]"], node
        )
        centre[:, f], sd[:, f] = centres.mean(axis=0), np.sqrt(centres.var(axis=0) + variances.mean(axis=0))
        centre[structure.alone, f], sd[structure.alone, f] = field.stage_one.parameters
    return centre, _WIDENING * sd
