"""The rounding that placement forgives."""

COVERED = 1 - 1e-6  # a cut is met by shares that add up to this
NO_NEED = 1e-9  # in the deviation x: a cut that asks for less is met by any sites


def spendable(allowance: float) -> float:
    """A sum of prices up to this is within the allowance."""
    return allowance * (1 + 1e-9)
