"""Guarded functions to mutate, apart from the rest because guards take a worker time to import."""

from ftguard import majority, n_version, recovery_block
from tests.faults.mutation.subjects import (
    mean,
    mean_of_shares,
    square,
    square_by_power,
    square_wrong_below_zero,
)

voted = n_version(versions=[square_by_power, square_wrong_below_zero])(square)
voted_mean = n_version(versions=[mean_of_shares], voter=majority(tolerance=1e-9))(mean)


@recovery_block(alternates=[square_by_power], accept=lambda result: result > 0, lockout=1)
def guarded_square(x: int):
    return x * x
