"""Each method's name, the Stan program it runs, and its function."""

from collections.abc import Callable
from typing import NamedTuple

from twostage_stan.codegen import pool_program, site_program
from twostage_stan.codegen.full import full_program
from twostage_stan.fitting.adaptive import run_adaptive
from twostage_stan.fitting.nuts_verdict import run_full_model
from twostage_stan.fitting.paper import run_paper
from twostage_stan.fitting.problem import Problem
from twostage_stan.fitting.settings import Settings
from twostage_stan.fitting.verdict import Outcome
from twostage_stan.model.spec import Model
from twostage_stan.toolchain import Program


class Method(NamedTuple):
    file: str  # the program's name in a run's stan folder
    program: Callable[[Model], Program]
    run: Callable[[Problem, Settings], Outcome]


METHODS = {
    "adaptive": Method("pool.stan", pool_program, run_adaptive),
    "paper": Method("site.stan", site_program, run_paper),
    "single-stage": Method("full.stan", full_program, run_full_model),
}
