import pytest

from twostage_stan.methods.adaptive.decision import Standing, before_looking, decide

AMPLE = 1000
CASES = {
    "passed": (Standing(10, 0.8, AMPLE), "stop", 0),
    "just passed": (Standing(10, 1.0, AMPLE), "stop", 0),
    "out of work": (Standing(10, 5, 3.9), "stop", 0),
    "out of work while drifting": (Standing(10, 5, -2, drifting=True), "stop", 0),
    "barely short: a margin more": (Standing(100, 1.01, AMPLE), "extend", 32),
    "somewhat short": (Standing(10, 1.5, AMPLE), "extend", 10),
    "well short: a capped extension": (Standing(10, 10, AMPLE), "extend", 15),
    "an extension within the budget": (Standing(10, 3, 6), "extend", 6),
    "an extension of two steps at least": (Standing(2, 1.01, AMPLE), "extend", 2),
    "far short": (Standing(10, 11, AMPLE), "restart", 15),
    "drifting": (Standing(10, 1.3, AMPLE, drifting=True), "restart", 15),
    "new ridges": (Standing(10, 2, AMPLE, new_ridges=True), "restart", 40),
    "far short, with no room to restart": (Standing(10, 11, 40), "extend", 15),
    "drifting, with no room to restart": (Standing(10, 1.3, 40, drifting=True), "extend", 7),
}


@pytest.mark.parametrize(("standing", "action", "steps"), CASES.values(), ids=CASES)
def test_what_follows_a_round(standing, action, steps):
    assert decide(standing) == (action, steps)


@pytest.mark.parametrize(
    ("steps", "so_far", "seconds", "expected"),
    [(30, 20, 50, 3), (30, 20, 0.01, 30), (2, 4, 50, 2), (4, 20, 50, 4)],
)
def test_only_a_long_and_costly_extension_is_cut_up(steps, so_far, seconds, expected):
    assert before_looking(steps, so_far, seconds) == expected
