"""The pumped models put their electrons where their fields say."""

import numpy as np
import pytest

from bandwatch.adapters._simulator._catalogue import hot_metal_crystal, pocket_crystal
from bandwatch.solver._core import BOLTZMANN


def test_the_pocket_adds_electrons_to_its_valley_after_time_zero():
    crystal = pocket_crystal()
    columns = crystal.draw(400_000, np.random.default_rng(0))
    core = crystal.occupation(columns["kx"], columns["ky"]) > 0.5
    delay = columns["delay"][core & (abs(columns["energy"] - 0.42) < 0.15)] - crystal.time_zero
    early, late = np.sum((delay > -0.8) & (delay < -0.2)), np.sum((delay > 0) & (delay < 0.6))
    # Of 1,800 in the pocket: 1 − 1/e in one lifetime, half in the core, three quarters in the line.
    assert late - early == pytest.approx(1800 * 0.6 * 0.5 * 0.78, rel=0.15)
    assert early < 0.15 * late


def test_the_metal_keeps_its_states_and_fills_them_by_the_temperature_of_each_delay():
    metal, rng = hot_metal_crystal(), np.random.default_rng(0)
    for delay in (-0.5, 0.2, 1.5):
        energy = metal.draw_at(np.full(100_000, delay), rng)["energy"]
        # An exponential tail's mean is its kT, where the density of states is nearly flat.
        thermal = BOLTZMANN * metal.electron_temperature(delay)
        tail = energy[energy > 2 * thermal] - 2 * thermal
        assert tail.mean() == pytest.approx(thermal, rel=0.2)
