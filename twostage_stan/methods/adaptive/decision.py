"""What to do after a round: a pure function of where the run stands."""

import math
from typing import Literal, NamedTuple

from twostage_stan.methods.adaptive import constants as tune


class Standing(NamedTuple):
    steps: int  # pools per chain among the kept draws
    shortfall: float  # how many times too small the sample is; at most 1 only if the verdict has passed
    affordable: float  # further steps that the budget allows
    drifting: bool = False
    new_ridges: bool = False


class Decision(NamedTuple):
    action: Literal["stop", "extend", "restart"]  # a restart treats the draws so far as warm-up
    steps: int = 0


def decide(run: Standing) -> Decision:
    if run.affordable < tune.LEAST_STEPS or run.shortfall <= 1:
        return Decision("stop")
    if (run.drifting or run.new_ridges or run.shortfall > tune.FAR_SHORT) and run.affordable > 4 * run.steps:
        return Decision(
            "restart", math.ceil(run.steps * (tune.RIDGE_GROWTH if run.new_ridges else tune.RESTART_GROWTH))
        )
    least, most = tune.EXTENSIONS
    more = run.steps * min(max(tune.MARGIN * run.shortfall - 1, least), most)
    return Decision("extend", math.ceil(max(min(more, run.affordable), 2)))


def before_looking(steps: int, so_far: int, seconds: float) -> int:
    """How many of an extension's steps, each of so many `seconds`, to take before asking if they suffice."""
    most = max(tune.LOOK_AFTER_SHARE * so_far, tune.LOOK_AFTER_SECONDS / seconds, 2)
    return math.ceil(steps / max(round(steps / most), 1))
