"""The second half of an error about a name that does not exist."""

from twostage_stan.inputs.wording import suggestion

__all__ = ["suggestion"]
