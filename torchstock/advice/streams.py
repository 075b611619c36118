"""The random streams of advice, beyond those of `fitting.rng.Stream`."""

from enum import IntEnum


class AdviceStream(IntEnum):
    """Stored studies rest on these numbers, so they never change."""

    BIOLOGY_FIELDS = 20
    EQSIM_PAIRS = 21
    EQSIM_YEARS = 22
    EQSIM_ERRORS = 23
    HISTORY = 24
    RECRUITS = 25
    RESAMPLED_YEARS = 26
    SURVIVAL = 27
    SHORTCUT = 28
    FORECAST = 29
    GROWTH = 39
