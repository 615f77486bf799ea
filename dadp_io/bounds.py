"""The largest figures that are read."""

MAX_PERIODS = 1_000_000
MAX_QUANTITY = 1e12
"""MWh per period. It is also the capacity of a seller that states none."""
