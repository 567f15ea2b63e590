"""Exact, fast Bayesian regression for spatial panels.

Names load on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from twostage_stan.errors import InputError, TwoStageError

if TYPE_CHECKING:
    from twostage_stan.results.comparison import compare
    from twostage_stan.results.run import Run, load
    from twostage_stan.workflow.fit import fit
    from twostage_stan.workflow.reuse import refit, update

__version__ = "0.1.0"
__all__ = ["InputError", "Run", "TwoStageError", "compare", "fit", "load", "refit", "update"]

_HOMES = {
    "Run": "results.run",
    "compare": "results.comparison",
    "fit": "workflow.fit",
    "load": "results.run",
    "refit": "workflow.reuse",
    "update": "workflow.reuse",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
