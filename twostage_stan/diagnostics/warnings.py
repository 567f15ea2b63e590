"""A warning for when a field's variance is set by its prior and not by the field."""

import numpy as np

from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.kernels.target import Target
from twostage_stan.model.priors.spatial import SPATIAL

_DOMINANT_SHARE = 0.5
_DOMINANT_RATIO = 5.0
_MAPS = 12  # of each chain, whose spread over the sites is averaged


def dominant_hyperpriors(target: Target, outcome: Outcome) -> list[str]:
    """An Inverse-Gamma(a, b) prior puts a floor under the variance, which small effects sit on.

    In the variance's conditional scale, b + squares / 2, the prior then outweighs the field. A GP hides
    that by lengthening its range, and shows it as a variance far above the field's own spread.
    """
    dominated, maps = [], np.asarray(outcome.points[:, :: -(-outcome.points.shape[1] // _MAPS)])
    for f, field in enumerate(target.model.fields):
        variance = outcome.hyper.get(f"variance[{field.name}]")
        if variance is None or field.variance.name != "inverse_gamma":
            continue
        shape, scale = field.variance.parameters
        share = scale * np.mean(1 / variance) / (shape + target.n_sites / 2)
        spread = maps[..., f].var(axis=2, dtype=np.float64).mean()
        typical = np.median(variance)
        if share > _DOMINANT_SHARE or (
            SPATIAL[field.spatial].has_mean and _DOMINANT_RATIO * spread < typical < 2 * scale / shape
        ):
            dominated.append(
                f"{field.name} (prior sd {np.sqrt(typical):.2g}, spread over sites {np.sqrt(spread):.2g})"
            )
    if not dominated:
        return []
    return [
        f"The inverse gamma hyperprior dominates the variance of {', '.join(dominated)}. "
        'A prior that allows small variances, such as --prior "sd=half_normal(1)", may smooth more.'
    ]
