"""The terms of a formula as (site, time) arrays, and their standardisation."""

import json
import math
from collections.abc import Mapping
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from twostage_stan.errors import InputError
from twostage_stan.inputs.expressions import Variable
from twostage_stan.inputs.files import is_path, read_bytes, reading
from twostage_stan.inputs.formula import Formula
from twostage_stan.inputs.limits import check_size
from twostage_stan.inputs.wording import listed, nearest_name, shown

Scaling = dict[str, tuple[float, float]]
Factors = dict[str, list[str]]  # column: levels, the reference first

_COLLINEAR = 1e-10  # share of a term's variance that the terms before it leave unexplained


def build_terms(
    formula: Formula, columns: Mapping[str, np.ndarray], factors: Factors, shape: tuple[int, ...]
) -> tuple[tuple[str, ...], np.ndarray]:
    """Names and raw values (site, time, term). A factor's column holds indices into its levels."""
    margins = {frozenset(), *(frozenset(part.name for part in term) for term in formula.terms)}

    def pieces(part: Variable, term: tuple[Variable, ...]) -> list[tuple[str, Any]]:
        """Each column of one variable, as a name and a key that `values` understands."""
        if part.harmonics:
            cycle, order = part.harmonics
            check_size(2 * order, "terms", part.name, "Lower its order.")
            return [
                (f"{wave}{k}({cycle:g})", (wave, k)) for k in range(1, order + 1) for wave in ("sin", "cos")
            ]
        if part.column in factors:
            # As in R: the reference level is left out if the rest of the term is in the model too.
            skip = frozenset(other.name for other in term if other is not part) in margins
            return [(f"{part.name}[{level}]", j) for j, level in enumerate(factors[part.column])][skip:]
        return [(part.name, None)]

    def values(part: Variable, key: Any) -> np.ndarray:
        if part.harmonics:
            angle = 2 * np.pi * key[1] * np.arange(1, shape[1] + 1) / part.harmonics[0]
            return np.sin(angle) if key[0] == "sin" else np.cos(angle)
        computed = part.expression.compute(columns.__getitem__)
        return computed if key is None else np.where(np.isnan(computed), np.nan, computed == key)

    plans = [[pieces(part, term) for part in term] for term in formula.terms]
    count = 1 + sum(math.prod(map(len, plan)) for plan in plans)
    check_size(count, "terms", "The formula", "Use fewer interactions, or factors with fewer levels.")
    check_size(count * shape[0] * shape[1], "covariate values", "The panel")
    names, x = ["Intercept"], np.ones((*shape, count))
    with np.errstate(all="ignore"):
        for term, plan in zip(formula.terms, plans, strict=True):
            for choice in product(*plan):
                parts = (values(part, key) for part, (_, key) in zip(term, choice, strict=True))
                x[..., len(names)] = reduce(np.multiply, parts)
                names.append(":".join(name for name, _ in choice))
    if repeated := [name for j, name in enumerate(names) if name in names[:j]]:
        raise InputError(f"The formula gives the term {shown(repeated[0])} twice. Remove or rename one.")
    x[np.isinf(x)] = np.nan
    return tuple(names), x


def choose_scaling(terms: tuple[str, ...], x: np.ndarray, observed: np.ndarray, request: Any) -> Scaling:
    """Each term's mean and sample sd over the observed cells, or what the user asks for instead."""
    rows = np.empty((len(terms) - 1, int(observed.sum())))
    scaling = {}
    for j, term in enumerate(terms[1:]):
        rows[j] = x[..., j + 1][observed]
        ordered = np.sort(rows[j])  # so that rounding does not depend on the order of the sites
        if ordered[-1] - ordered[0] <= 1e-13 * abs(ordered[0]):
            raise InputError(
                f"The covariate {shown(term)} is {ordered[0]:.15g} wherever there is a response, so its "
                "effect cannot be told from the intercept. Remove it from the formula."
            )
        if not 1e-100 < max(-ordered[0], ordered[-1]) < 1e100:
            raise InputError(f"The covariate {shown(term)} is too large or small to standardise. Rescale it.")
        scaling[term] = (float(ordered.mean()), float(ordered.std(ddof=1)))
        rows[j] = (rows[j] - scaling[term][0]) / scaling[term][1]
    _check_rank(terms[1:], rows)
    if request is True or request == "on":
        return scaling
    return {} if request is False or request == "off" else _supplied(request, terms[1:])


def standardise(terms: tuple[str, ...], x: np.ndarray, scaling: Scaling) -> None:
    for j, term in enumerate(terms):
        if term in scaling:
            x[..., j] = (x[..., j] - scaling[term][0]) / scaling[term][1]


def _check_rank(terms: tuple[str, ...], standardised: np.ndarray) -> None:
    correlation = standardised @ standardised.T / max(standardised.shape[1] - 1, 1)
    for j in range(1, len(terms)):
        weights = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        if correlation[j, j] - weights @ correlation[:j, j] < _COLLINEAR:
            others = [term for term, weight in zip(terms, weights, strict=False) if abs(weight) > 1e-4]
            raise InputError(
                f"The covariate {shown(terms[j])} is collinear with {listed(others)}, so their effects "
                "cannot be told apart. Remove one of them from the formula."
            )


def _supplied(request: Any, terms: tuple[str, ...]) -> Scaling:
    form = 'Give --scaling on, off, or a JSON file such as {"rain": [52.1, 30.4]} with each mean and sd.'
    if is_path(request):
        if not (path := Path(request).expanduser()).is_file():
            raise InputError(f"There is no file {path}. {form}")
        with reading(path.name, form):
            request = json.loads(read_bytes(path))
    if isinstance(request, Mapping) and isinstance(request.get("scaling"), Mapping):
        request = request["scaling"]  # a saved run's record
    if not isinstance(request, Mapping):
        raise InputError(form)
    scaling = {}
    for term in terms:
        if term not in request:
            raise InputError(
                f"The scaling lacks {shown(term)}.{nearest_name(term, map(str, request))} {form}"
            )
        entry = request[term]
        try:
            mean, sd = map(float, (entry["mean"], entry["sd"]) if isinstance(entry, Mapping) else entry)
        except (KeyError, TypeError, ValueError):
            mean = sd = math.nan
        if isinstance(entry, str) or not (math.isfinite(mean) and 0 < sd < math.inf):
            raise InputError(f"The scaling of {shown(term)} needs a mean and an sd above zero. {form}")
        scaling[term] = (mean, sd)
    return scaling
