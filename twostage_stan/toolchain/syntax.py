"""Stan's opinion of a program, without compiling it."""

from twostage_stan.toolchain.build import _choose
from twostage_stan.toolchain.program import Program
from twostage_stan.toolchain.scratch import scratch_folder
from twostage_stan.toolchain.stanc import translate


def check_syntax(program: Program) -> None:
    """Raise InputError, in Stan's words, for an invalid program. Does nothing until Stan is installed."""
    if toolchain := _choose():
        for name in ("stanc", "bin/stanc", "bin/stanc.exe"):
            if (toolchain.home / name).is_file():
                with scratch_folder() as folder:
                    translate(toolchain.home / name, program, folder)
                return
