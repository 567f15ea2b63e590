"""The numbers behind the page, as compact JSON."""

from typing import Any

import numpy as np
import orjson

from twostage_stan.report.checks import Check
from twostage_stan.report.outlines import Outlines
from twostage_stan.report.scales import Scale
from twostage_stan.report.views import Layer, Trace


def rounded(values: np.ndarray, *, digits: int = 4) -> np.ndarray:
    """To `digits` of each value, or of their range where that is smaller. Single precision prints briefly."""
    values = np.asarray(values, dtype=np.float64)
    known = values[np.isfinite(values)]
    spread = np.ptp(known) if len(known) else 0
    with np.errstate(all="ignore"):
        size = np.minimum(np.abs(values), 10 * spread or np.inf)
        step = 10 ** (np.floor(np.log10(np.maximum(size, 1e-30))) + 1 - digits)
        return np.ascontiguousarray(np.round(values / step) * step, dtype=np.float32)


def _steps(points: np.ndarray) -> np.ndarray:
    """x, y, then each step from the point before, in whole units."""
    steps = np.rint(points).astype(np.int32).ravel()
    steps[2:] = steps[2:] - steps[:-2]
    return steps


def pack_outlines(outlines: Outlines) -> dict[str, Any]:
    return {
        "size": outlines.size,
        "dots": outlines.dots,
        "border": outlines.border,
        "sites": [[_steps(ring[:-1]) for ring in rings] for rings in outlines.rings],
        "graticule": [
            {"steps": _steps(line.points), "label": line.label, "meridian": line.meridian}
            for line in outlines.graticule
        ],
    }


def _pack_scale(scale: Scale) -> dict[str, Any]:
    return vars(scale) | {"ticks": list(scale.ticks.items())}


def pack_layer(layer: Layer) -> dict[str, Any]:
    return {
        "title": layer.title,
        "values": rounded(layer.values),
        "interval": layer.interval and [rounded(end) for end in layer.interval],
        "scale": _pack_scale(layer.scale),
    }


def pack_trace(trace: Trace) -> dict[str, Any]:
    return vars(trace) | {"draws": rounded(trace.draws)}


def pack_check(check: Check) -> dict[str, Any]:
    numbers = {name: rounded(getattr(check, name)) for name in ("observed", "low", "middle", "high")}
    return vars(check) | numbers | {"axis": check.axis and _pack_scale(check.axis)}


def as_script_text(data: dict[str, Any]) -> str:
    """JSON in which no text can close its <script> element or open a comment."""
    return orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY).decode().replace("<", "\\u003c")
