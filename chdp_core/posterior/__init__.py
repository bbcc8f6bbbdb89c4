"""Partitions, predictions and diagnostics, for any model."""

from chdp_core.posterior.files import write_csv
from chdp_core.posterior.fit import Fit
from chdp_core.posterior.intervals import hpd, mean_and_hpd
from chdp_core.posterior.partitions import (
    CredibleBall,
    adjusted_rand_index,
    credible_ball,
    expected_loss,
    similarity_matrix,
    variation_of_information,
)
from chdp_core.posterior.predictions import allocation_probabilities
from chdp_core.posterior.salso import point_partition

__all__ = [
    "CredibleBall",
    "Fit",
    "adjusted_rand_index",
    "allocation_probabilities",
    "credible_ball",
    "expected_loss",
    "hpd",
    "mean_and_hpd",
    "point_partition",
    "similarity_matrix",
    "variation_of_information",
    "write_csv",
]
