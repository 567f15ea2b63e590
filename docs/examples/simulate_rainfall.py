"""Write simulated_rainfall.csv: each year's wettest day, in cm, at gauges on a grid. None of it is real."""

import numpy as np
import pandas as pd


def simulate(width: int = 6, years: int = 60, seed: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    east, north, year = (axis.ravel() for axis in np.mgrid[:width, :width, 2025 - years : 2025])
    warming = (year - year.mean()) / years  # degrees
    location = 5 + 2 * east / width + (0.5 + north / width) * warming
    scale, xi = np.exp(0.1 + 0.4 * east / width), 0.1
    rain = location + scale * (rng.exponential(size=len(year)) ** -xi - 1) / xi
    gauge = [f"g{column}-{row}" for column, row in zip(east, north, strict=True)]
    return pd.DataFrame(
        {"gauge": gauge, "east": east, "north": north, "year": year, "warming": warming, "rain": rain}
    )


if __name__ == "__main__":
    simulate().to_csv("simulated_rainfall.csv", index=False)
