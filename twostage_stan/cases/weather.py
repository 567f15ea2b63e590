"""Simulated covariates that behave like weekly weather."""

import numpy as np

WEEKS_A_YEAR = 365.25 / 7
_WAVES = 48


def anomalies(
    coords: np.ndarray, n_periods: int, reach: float, persistence: float, rng: np.random.Generator
) -> np.ndarray:
    """(site, time) noise of unit variance: AR(1) in time, and smooth over distances of `reach`.

    It is a sum of plane waves with wandering amplitudes, so its cost is linear in the sites.
    """
    phase = coords @ rng.normal(0, 1 / reach, (2, _WAVES))
    waves = np.hstack([np.cos(phase), np.sin(phase)]) / np.sqrt(_WAVES)
    amplitude = rng.standard_normal((n_periods, 2 * _WAVES))
    for t in range(1, n_periods):
        amplitude[t] = persistence * amplitude[t - 1] + np.sqrt(1 - persistence**2) * amplitude[t]
    return waves @ amplitude.T


def western_weather(coords: np.ndarray, n_weeks: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """(site, week) series from early January, under the names and in the units of the paper's file.

    The north-west is wet and cool and the south-west dry and hot. Rain falls mostly in winter, soil
    moisture follows the rain, and evaporation follows the temperature.
    """
    lon, lat = coords.T[:, :, None]
    northwest = np.exp(-(((lon + 124) / 5) ** 2) - ((lat - 48) / 6) ** 2)
    desert = np.exp(-(((lon + 114) / 6) ** 2) - ((lat - 33) / 5) ** 2)
    year = 2 * np.pi * np.arange(n_weeks) / WEEKS_A_YEAR
    storms = anomalies(coords, n_weeks, 3.0, 0.3, rng)
    spells = anomalies(coords, n_weeks, 4.0, 0.97, rng)
    warmth = anomalies(coords, n_weeks, 6.0, 0.6, rng)
    wind = anomalies(coords, n_weeks, 4.0, 0.3, rng)

    rain_root = 1.25 + 0.9 * northwest - 0.4 * desert + 0.25 * np.cos(year) + 0.35 * storms + 0.1 * spells
    apcp = np.maximum(rain_root, 0) ** 4
    stored = apcp - apcp.mean(axis=1, keepdims=True)
    for week in range(1, n_weeks):
        stored[:, week] += 0.8 * stored[:, week - 1]
    soilm = 420 + 380 * northwest - 90 * desert + 30 * np.cos(year - 0.9) + 30 * spells + 0.6 * stored
    tsoil = 285 - 0.7 * (lat - 40) + 4 * desert - 10 * np.cos(year - 0.3) + 2.2 * warmth - 0.8 * storms
    pevap = 0.2 * np.exp(0.04 * (tsoil - 285) - 0.12 * storms + 0.15 * wind)
    return {"apcp": apcp, "apcp.tr": apcp**0.25, "soilm": soilm, "tsoil": tsoil, "pevap": pevap}


def generic_weather(
    coords: np.ndarray, n_periods: int, count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Covariates x1, x2, ... on a lattice of unit cells, each with a season and a share of one anomaly."""
    year = 2 * np.pi * np.arange(n_periods) / WEEKS_A_YEAR
    common = anomalies(coords, n_periods, 8.0, 0.6, rng)
    return {
        f"x{k + 1}": 0.6 * np.cos(year + k) + 0.4 * common + 0.8 * anomalies(coords, n_periods, 5.0, 0.4, rng)
        for k in range(count)
    }
