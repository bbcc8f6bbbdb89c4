"""The random streams that follow from a run's seed, by what they are for."""

from enum import IntEnum


class Stream(IntEnum):
    """The second word of a generator's seed. Changing one changes the results of saved runs."""

    NEW_GROUPS = 1
    NEW_ROWS = 2
    SIMULATION = 3
    FORECAST = 4
    REPLICATES = 5
    SUBSAMPLE = 6
    FINDINGS = 7
