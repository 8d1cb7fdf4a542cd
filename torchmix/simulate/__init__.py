"""Simulated data. `units["component"]` holds the truth, and the same seed gives the same data."""

from ._expression import counts, integrated_ar, time_course
from ._patients import delirium, dropout, exchangeable_lines, patients

__all__ = [
    "counts",
    "delirium",
    "dropout",
    "exchangeable_lines",
    "integrated_ar",
    "patients",
    "time_course",
]
