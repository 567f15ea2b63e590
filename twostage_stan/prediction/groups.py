"""Posterior predictive draws and the pointwise log likelihood, as ArviZ groups in a file."""

import os

import h5netcdf
import numpy as np
import xarray as xr

from twostage_stan.hdf5 import atomic_stream
from twostage_stan.prediction import output
from twostage_stan.prediction.options import POINTWISE_DRAWS
from twostage_stan.prediction.posterior import generator, open_run, run_posterior
from twostage_stan.prediction.series import Quantity
from twostage_stan.terminal import reporter

POINTWISE_FILE = "pointwise.nc"
_GROUPS: dict[Quantity, str] = {"response": "posterior_predictive", "log_lik": "log_likelihood"}


def pointwise(
    run: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str],
    draws: int = POINTWISE_DRAWS,
    seed: int | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> xr.DataTree:
    """Write pointwise.nc into the folder `out`, piece by piece, and open it without loading it.

    Its groups are posterior, observed_data, posterior_predictive and log_likelihood. The last three have
    a `cell` for each observed response, labelled by `cell_site` and `cell_time`. A replicate and a log
    likelihood are both given the site's earlier responses, so a site's terms sum to its likelihood.
    A suppressed count is NaN in observed_data, and has the log probability of its interval.

    run: a Run or its folder.
    out: the folder. An existing file needs `overwrite`.
    draws: how many of the posterior draws to use. Each takes 8 bytes for each response.
    seed: by default the run's own.

    >>> pointwise("runs/dengue", out="checks")  # doctest: +SKIP
    >>> arviz.from_netcdf("checks/pointwise.nc")  # doctest: +SKIP
    """
    shown = reporter(progress)
    saved = open_run(run, shown)
    path = output.claim(saved, out, [POINTWISE_FILE], overwrite) / POINTWISE_FILE
    panel, rng = saved.dataset.panel, generator(saved, seed)
    posterior = run_posterior(saved, saved.dataset, draws, rng)
    name, seen, length = output.response_name(posterior), posterior.fitted, len(posterior.draws)
    coords = output.cell_coords(posterior, seen)
    groups = {
        "posterior": output.parameters(posterior, np.arange(len(panel.sites))),
        "observed_data": xr.Dataset({name: ("cell", panel.exact[seen])}, coords),
    } | dict.fromkeys(_GROUPS.values(), output.labelled(posterior, {}, coords))
    series = posterior.series(seen, seen, tuple(_GROUPS))

    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_stream(path) as stream:
        xr.DataTree.from_dict(groups).to_netcdf(stream, engine="h5netcdf")
        stream.check()
        with h5netcdf.File(stream, "a") as file:
            variables = {
                quantity: file[group].create_variable(name, (*output.DRAW, "cell"), np.float32)
                for quantity, group in _GROUPS.items()
            }
            for piece in series.pieces(rng, shown, workers):
                stream.check()
                chain, draw = np.divmod(np.arange(piece.draws.start, piece.draws.stop), length)
                for number in np.unique(chain).tolist():
                    mine = chain == number
                    where = number, slice(draw[mine][0], draw[mine][-1] + 1), piece.cells
                    for quantity, values in piece.values.items():
                        variables[quantity][where] = values[mine].astype(np.float32)
    return xr.open_datatree(path, engine="h5netcdf")
