"""What goes to and from a GPU, and when one is used. TensorFlow's CPU device stands in for it."""

import logging
from itertools import accumulate

import numpy as np
import pytest

from bandwatch.solver._core import Counts
from bandwatch.solver._mrf._kernels import _backend
from bandwatch.solver._refine._kernels import choose_engine
from bandwatch.solver._refine._kernels._choice import DeviceOrCpu
from bandwatch.solver._refine._kernels._numba import NumbaEngine
from tests.solver.test_refine_kernels import assert_close, random_model, wanted

tf = pytest.importorskip("tensorflow")

from bandwatch.solver._refine._kernels import _tensorflow  # noqa: E402
from benchmarks.device_traffic import counting  # noqa: E402

SPECTRA, TABLES = random_model(np.random.default_rng(0)).spectra()
ALL = wanted(TABLES)


def draw(mean, rows=12):
    return Counts.from_dense(np.random.default_rng(1).poisson(mean, (rows, 81)))


def test_a_pass_is_one_launch_and_one_read_and_sends_only_what_changed():
    engine, counts = choose_engine("tensorflow"), draw(2)
    engine.score(counts, SPECTRA, TABLES, ALL)
    moved = SPECTRA._replace(position=SPECTRA.position + 1)
    with counting() as tally:
        score = engine.score(counts, moved, TABLES, ALL)
    assert (tally["launches"], tally["reads"], tally["bytes"]) == (1, 1, moved.position.nbytes)
    assert_close(score.likelihood, NumbaEngine().score(counts, moved, TABLES, ALL).likelihood, 1e-3)


def test_nothing_is_traced_again_as_the_electrons_and_sites_change():
    engine, chosen = choose_engine("tensorflow"), np.arange(5)
    engine.score(draw(1), SPECTRA, TABLES, ALL)
    engine.information(SPECTRA, TABLES, chosen)
    with counting() as tally:
        for mean, sites in (0, 3), (0.01, 7), (400, 300), (1e5, 3000):
            counts = draw(mean)
            ours, theirs = (e.score(counts, SPECTRA, TABLES, ALL) for e in (NumbaEngine(), engine))
            assert np.array_equal(ours.electrons, theirs.electrons)
            engine.information(SPECTRA.take(np.arange(sites) % 12), TABLES, chosen)
    assert not tally["traces"]
    with counting() as tally:
        tf.function(lambda: tf.zeros(1))()
    assert tally["traces"]


def test_many_chunks_with_empty_and_shared_spectra_score_as_on_the_cpu():
    rng = np.random.default_rng(2)
    rows = rng.integers(0, 12, 3500)
    counts = draw(rng.choice([0, 1, 3], (len(rows), 1)), len(rows))
    theirs = choose_engine("tensorflow").score(counts, SPECTRA, TABLES, wanted(TABLES, rows))
    plain = NumbaEngine().score(counts, SPECTRA.take(rows), TABLES, ALL)
    shared = NumbaEngine().score(counts, SPECTRA, TABLES, wanted(TABLES, rows))
    # Rows that share their spectra are taken in another order, and have other neighbours.
    for one, other in zip(shared[:-1], plain[:-1], strict=True):
        assert_close(one, other, 1e-5)
    for one, other in zip(theirs, plain, strict=True):
        assert_close(one, other, 2e-3)


class Device(NumbaEngine):
    """Has memory for so many scores."""

    name, exhausted = "tensorflow", _tensorflow.TensorFlowEngine.exhausted

    def __init__(self, room=100):
        self.room = room

    def score(self, *given):
        self.room -= 1
        if self.room < 0:
            raise tf.errors.ResourceExhaustedError(None, None, "OOM when allocating")
        return super().score(*given)


@pytest.mark.parametrize(
    ("gpu", "name", "words"),
    [(0.002, "tensorflow", "so the GPU is used"), (0.008, "numba", "so the GPU is not used")],
)
def test_auto_times_both_once_takes_the_faster_and_says_so(caplog, gpu, name, words):
    caplog.set_level(logging.INFO)
    # The minute that each takes to compile must not count. A further reading would raise.
    clock, verdicts = accumulate([0, 60, gpu, 0, 1, 0.005]).__next__, {}
    for _ in range(2):
        engine = DeviceOrCpu(Device(), clock, verdicts)
        for mean in 1, 2:
            engine.score(draw(mean), SPECTRA, TABLES, ALL)
        assert engine.name == name
    assert caplog.text.count(f"{1000 * gpu} ms on the GPU and 5.0 ms on the CPU, {words}") == 1


@pytest.mark.parametrize(("room", "clock"), [(1, None), (0, float)], ids=["in a fit", "on trial"])
def test_a_full_device_hands_over_to_the_cpu_with_one_warning(caplog, room, clock):
    engine, counts = DeviceOrCpu(Device(room), clock, {}), draw(2)
    expected = NumbaEngine().score(counts, SPECTRA, TABLES, ALL)
    for _ in range(3):
        assert np.array_equal(
            engine.score(counts, SPECTRA, TABLES, ALL).gradient, expected.gradient
        )
    assert engine.name == "numba"
    assert caplog.text.count("ran out of memory") == 1


def test_auto_with_a_gpu_takes_its_memory_bit_by_bit(monkeypatch):
    growing = {}
    monkeypatch.setattr(_backend, "_gpu_driver_present", lambda: True)
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: ["card"])
    monkeypatch.setattr(tf.config.experimental, "set_memory_growth", growing.__setitem__)
    assert _backend.choose_backend.__wrapped__("auto").device == "GPU"
    assert growing == {"card": True}


@pytest.mark.parametrize(
    ("asked", "installed", "cause"),
    [
        ("numba", True, "solver.backend is numba"),
        ("auto", False, "TensorFlow is not installed; pip install '.[gpu]'"),
        ("auto", True, "TensorFlow finds no GPU"),
        ("tensorflow", True, "TensorFlow finds no GPU"),
    ],
)
def test_an_unused_gpu_is_reported_with_the_cause(monkeypatch, caplog, asked, installed, cause):
    monkeypatch.setattr(_backend, "_gpu_driver_present", lambda: True)
    monkeypatch.setattr(_backend, "find_spec", lambda name: installed or None)
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: [])
    _backend.choose_backend.__wrapped__(asked)
    assert f"no GPU is used: {cause}" in caplog.text
