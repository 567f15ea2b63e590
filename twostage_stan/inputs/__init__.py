"""Users' files become a validated panel and its geography. Past this layer there are only arrays.

Names load on first use, so that the command line can list `DataOptions` without importing pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from twostage_stan.inputs.options import DataOptions

if TYPE_CHECKING:
    from twostage_stan.inputs.dataset import Dataset, Panel, Space
    from twostage_stan.inputs.description import describe, uninformative_sites
    from twostage_stan.inputs.reading import extend_dataset, read_dataset, replace_space
    from twostage_stan.inputs.storage import fingerprint, load_dataset, save_dataset

__all__ = [
    "DataOptions",
    "Dataset",
    "Panel",
    "Space",
    "describe",
    "extend_dataset",
    "fingerprint",
    "load_dataset",
    "read_dataset",
    "replace_space",
    "save_dataset",
    "uninformative_sites",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in ("dataset", "storage", "description", "reading"):  # lightest first
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
