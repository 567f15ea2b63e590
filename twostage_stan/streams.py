"""Every use of random numbers in a fit has its own stream, which depends on the seed and a key alone.

So neither the number of workers nor an interruption can change the draws.
"""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    START = 0
    POOLS = 1
    TUNING = 2
    FIXED_POOLS = 3
    REDRAWN_POOLS = 4
    SITE_FITS = 5
    SINGLE_STAGE = 6
    JOINT_START = 7
    JOINT = 8
    REVISITS = 9
    EMPTY_SITES = 10


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream.value, *key)))
