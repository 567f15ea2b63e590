"""A panel that is ready to fit, with the model that goes with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from twostage_stan.inputs.dataset import Dataset

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Case:
    dataset: Dataset
    family: str
    spatial: str
    formula: str
    truth: np.ndarray | None  # (site, parameter) in the order of `Model.labels`, if simulated
    columns: Mapping[str, np.ndarray]  # (site, time) each: covariates in their own units, exposure, trials

    def frame(self) -> "pd.DataFrame":
        """The long table, with one row for each site and period."""
        import pandas as pd

        panel, space = self.dataset.panel, self.dataset.space
        table = {
            "site": np.repeat(panel.sites, len(panel.times)),
            "time": np.tile(panel.times, len(panel.sites)),
            panel.response: panel.y.ravel(),
        } | {name: values.ravel() for name, values in self.columns.items()}
        if space.coords is not None:
            names = ("lon", "lat") if space.crs else ("east", "north")
            table.update(zip(names, np.repeat(space.coords, len(panel.times), axis=0).T, strict=True))
        return pd.DataFrame(table)
