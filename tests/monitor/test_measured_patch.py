"""Measured WSe2 gives the published masses and gap at K, with default settings."""

import pytest

from bandwatch.monitor import local_parameters
from benchmarks.local_parameters import RADIUS, agrees_with_paper, k_patch


@pytest.mark.parametrize("seed", ["two flat bands", "PBE, 2 bands"])
def test_masses_and_gap_at_k(data, seed):
    at_k = local_parameters(k_patch(data, seed), "max", RADIUS)
    assert agrees_with_paper(at_k), (at_k["mass"].values, at_k["gap"].values)
