"""How the package's numba functions are compiled."""

from typing import Any

from numba import njit

# Sums may be reordered for SIMD, but infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp"},
}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"_nrt": False, "forceinline": True}


def compiled(function: Any) -> Any:
    return njit(**_OPTIONS)(function)


def inner(function: Any) -> Any:
    """For a hot function that allocates nothing: counting references would cost more than its work."""
    return njit(**_INNER_OPTIONS)(function)
