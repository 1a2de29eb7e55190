"""Before the trial: power, pairing, assignment and the efficiency of designs."""

from pairclust.design.assignment import Assignment, randomize
from pairclust.design.baseline import Balance, balance, estimate_k, icc
from pairclust.design.comparison import compare_designs
from pairclust.design.efficiency import design_efficiency, finite_sample_efficiency
from pairclust.design.flow import consort
from pairclust.design.matching import match_pairs
from pairclust.design.power import PairedClusterPower
from pairclust.design.simulation import SimulatedPower, simulate_power
from pairclust.design.unmatched import (
    break_even_correlation,
    design_effect,
    minimum_detectable_effect,
    power_from_se,
    repeated_measures,
    sample_size,
    sign_test_power,
)

__all__ = [
    "Assignment",
    "Balance",
    "PairedClusterPower",
    "SimulatedPower",
    "balance",
    "break_even_correlation",
    "compare_designs",
    "consort",
    "design_effect",
    "design_efficiency",
    "estimate_k",
    "finite_sample_efficiency",
    "icc",
    "match_pairs",
    "minimum_detectable_effect",
    "power_from_se",
    "randomize",
    "repeated_measures",
    "sample_size",
    "sign_test_power",
    "simulate_power",
]
