"""Noticing a likelihood that rises without limit, long before a variance reaches its floor.

With missing values, a covariance can shrink onto a plane through the few units that observe it.
EM then divides that variance by the same factor every iteration, and each factor of e adds half a
nat for each of those units. A real tight direction gains far more, since most units lie in it, and
the gain towards a bounded maximum dies away.
"""

from __future__ import annotations

import numpy as np

EVERY = 20  # iterations between two looks
_LOOKS = 3  # in a row must agree
_SMALL = 1e-4  # of the cells' own variance
_LEAST_FALL, _LEAST_GAIN = 0.05, 0.3  # in log variance; in nats for each unit of that


def extend(trail: np.ndarray, log_likelihood: np.ndarray, smallest: np.ndarray) -> np.ndarray:
    """The last few looks [S, looks, 2]: log-likelihood, and log of the smallest variance."""
    look = np.stack([log_likelihood, np.log(smallest.clip(1e-300))], -1)
    return np.concatenate([trail[:, 1:], look[:, None]], 1)


def no_trail(starts: int) -> np.ndarray:
    return np.full((starts, _LOOKS + 1, 2), np.nan)


def unbounded(trail: np.ndarray, directions: int) -> np.ndarray:
    """[S]; `directions` bounds the number of units that can lie in a plane by chance."""
    with np.errstate(invalid="ignore"):
        gain = np.diff(trail[..., 0])
        fall = -np.diff(trail[..., 1])
        steady = (fall > _LEAST_FALL) & (gain > _LEAST_GAIN * fall) & (gain < directions * fall)
        return steady.all(1) & (trail[:, -1, 1] < np.log(_SMALL))
