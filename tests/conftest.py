from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

import twostage_stan

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the folder of real panels, ../shared, is absent")
    return folder


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """Each small simulated case study, fitted once. Tests must leave its folder as it is."""

    @cache
    def run(case):
        out = tmp_path_factory.mktemp(case)
        return twostage_stan.fit(
            case=case, small=True, seed=1, ess=100, out=out, report=False, progress=False
        )

    return run
