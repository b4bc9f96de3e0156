"""Both back ends against fuller's and mclahe's outputs, and against plain numpy on any shape."""

import itertools
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse

from bandwatch.solver._core._counts import Counts
from bandwatch.solver._core._errors import InputError
from bandwatch.solver._mrf._kernels._backend import choose_backend
from bandwatch.solver._mrf._kernels._lattice import Lattice
from bandwatch.solver._mrf._kernels._recipe import Recipe
from tests.support import missing

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module", params=["numba", "tensorflow"])
def backend(request):
    if find_spec(request.param) is None:
        missing(f"{request.param} is not installed")
    return choose_backend(request.param)


def holds(backend, check):
    """XLA compiles anew for every shape, so TensorFlow gets fewer examples."""
    settings(max_examples=60 if backend.name == "numba" else 4)(given(seeds)(check))()


def preprocess(backend, cube, **choices):
    recipe = Recipe(cube.shape, sparse.eye_array(cube[..., 0].size, format="csr"), **choices)
    return np.asarray(backend.enhance(backend.symmetrise(Counts.from_dense(cube), recipe), recipe))


def icm(backend, intensity, start, stiffness, epochs, links=None, low=0, high=None):
    bins = intensity.shape[-1]
    landscape = backend.landscape([intensity.reshape(1, -1, bins).astype(np.float32)], 1, 0.0)
    rows = [
        np.broadcast_to(a, start.shape).reshape(1, -1).astype(np.int32)
        for a in (start, low, bins - 1 if high is None else high)
    ]
    lattice = Lattice.of(start.shape, [stiffness], links)
    return landscape.icm(lattice, *rows, epochs).reshape(start.shape)


def plain_icm(intensity, start, stiffness, epochs, links, low, high):
    state, bins = np.clip(start, low, high), np.arange(intensity.shape[-1])
    for _, colour in itertools.product(range(epochs), (0, 1)):
        for node in np.ndindex(state.shape):
            if sum(node) % 2 != colour:
                continue
            score = np.log(intensity[node])
            for axis, way in itertools.product(range(state.ndim), (-1, 1)):
                other = (*node[:axis], node[axis] + way, *node[axis + 1 :])
                if 0 <= other[axis] < state.shape[axis]:
                    weight = links[axis][min(node[axis], other[axis])]
                    score = score - stiffness * weight * (bins - state[other]) ** 2
            state[node] = low[node] + score[low[node] : high[node] + 1].argmax()
    return state


def plain_mclahe(cube, kernel, n_bins, clip):
    scaled = (cube - cube.min()) / np.ptp(cube)
    level = np.minimum(scaled * np.float32(n_bins), n_bins - 1).astype(int)
    extra = -np.array(cube.shape) % kernel
    front = (extra + 1) // 2
    padding = np.column_stack([front + kernel // 2, extra // 2 + (kernel + 1) // 2])
    wide = np.pad(level, padding, "symmetric")
    maps = np.empty((*(np.array(wide.shape) // kernel), n_bins))
    for tile in np.ndindex(maps.shape[:-1]):
        cells = wide[tuple(slice(t * k, (t + 1) * k) for t, k in zip(tile, kernel, strict=True))]
        histogram = np.bincount(cells.ravel(), minlength=n_bins)
        clipped = np.minimum(histogram, clip * kernel.prod())
        rising = np.cumsum(clipped + (histogram - clipped).mean())
        maps[tile] = (rising - rising[0]) / (rising[-1] - rising[0])
    tile, within = np.divmod(np.moveaxis(np.indices(cube.shape), 0, -1) + front, kernel)
    share = (within + 0.5 * (kernel % 2 == 0)) / kernel
    return sum(
        np.where(corner, share, 1 - share).prod(axis=-1)
        * maps[(*np.moveaxis(tile + corner, -1, 0), level)]
        for corner in itertools.product((0, 1), repeat=3)
    )


@pytest.mark.parametrize(("epochs", "name"), [(1, "after_1_epoch"), (100, "after_100_epochs")])
def test_icm_matches_fuller_node_for_node(backend, data, epochs, name):
    known = np.load(data / "reference" / "icm.npz")
    stiffness = (np.diff(known["energy"]).mean() / known["eta"]) ** 2 / 2
    found = icm(backend, known["intensity"], known["start"], stiffness, epochs)
    np.testing.assert_array_equal(found, known[name])


def test_equalisation_matches_mclahe(backend, data):
    known = np.load(data / "reference" / "mclahe.npz")
    choices = {"n_bins": int(known["n_bins"]), "clip_limit": float(known["clip_limit"])}
    found = preprocess(backend, known["input"], kernel_size=tuple(known["kernel_size"]), **choices)
    np.testing.assert_allclose(found, known["output"], rtol=0, atol=1e-4)


def test_icm_equals_the_full_scan_in_any_dimension(backend):
    def check(seed):
        rng = np.random.default_rng(seed)
        shape, bins = tuple(rng.integers(1, 6, rng.integers(1, 5))), rng.integers(2, 30)
        intensity = np.exp(rng.normal(0, 2, (*shape, bins)))
        links = [rng.choice([0, 0.25, 1, 3], size - 1) for size in shape]
        low, high = np.sort(rng.integers(0, bins, (2, *shape)), axis=0)
        case = intensity, rng.integers(0, bins, shape), 10 ** rng.uniform(-3, 1), rng.integers(1, 5)
        np.testing.assert_array_equal(
            icm(backend, *case, links, low, high), plain_icm(*case, links, low, high)
        )

    holds(backend, check)


def test_a_tie_goes_to_the_lowest_bin(backend):
    found = icm(
        backend, np.ones((3, 9)), np.array([2, 8, 5]), 0.5, 1, high=[2, 8, 5], low=[2, 0, 5]
    )
    assert found.tolist() == [2, 3, 5]


def test_preprocessing_equals_plain_numpy(backend):
    def check(seed):
        rng = np.random.default_rng(seed)
        shape = rng.integers([1, 1, 3], [12, 12, 30])
        cube = (rng.exponential(1, shape) * (rng.random(shape) < 0.7)).astype(np.float32)
        cube.flat[0] = 9
        kernel, sigma = rng.integers(1, shape + 1), tuple(rng.choice([0, 0.8, 2.5], 3))
        n_bins, clip = int(rng.choice([16, 256, 1000])), rng.uniform(0.01, 0.9)
        found = preprocess(
            backend,
            cube,
            kernel_size=tuple(kernel),
            n_bins=n_bins,
            clip_limit=clip,
            smoothing=sigma,
        )
        wanted = ndimage.gaussian_filter(plain_mclahe(cube, kernel, n_bins, clip), sigma)
        np.testing.assert_allclose(found, wanted, atol=1e-4)

    holds(backend, check)


def test_images_of_one_slice_are_summed_and_reduced(backend):
    rng = np.random.default_rng(0)
    cube = rng.poisson(0.5, (5, 4, 3, 11)).astype(np.uint32)
    images = sparse.random_array((6, 20), density=0.3, format="csr", random_state=rng)
    found = backend.symmetrise(Counts.from_dense(cube), Recipe((2, 3, 11), images, slice_index=2))
    wanted = (images @ cube[:, :, 2].reshape(20, 11)).reshape(2, 3, 11)
    np.testing.assert_allclose(found, wanted, atol=1e-5)
    x, y = rng.random((1, 2), np.float32), rng.random((2, 3), np.float32)
    reduced = np.einsum("ai,bj,ije->abe", x, y, wanted)
    np.testing.assert_allclose(backend.reduce(found, x, y), reduced, atol=1e-4)


def test_a_blank_cube_stays_finite(backend):
    assert not preprocess(backend, np.zeros((4, 3, 8), np.float32), kernel_size=(2, 2, 4)).any()


def test_auto_spares_the_import_of_tensorflow_without_a_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    script = (
        "import sys; from bandwatch.solver._mrf._kernels._backend import choose_backend;"
        "print(choose_backend('auto').name, 'tensorflow' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"numba", b"False"]


def test_an_absent_or_unknown_back_end_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    monkeypatch.delitem(sys.modules, "bandwatch.solver._mrf._kernels._tensorflow", raising=False)
    with pytest.raises(InputError, match=r"\.\[tensorflow\]"):
        choose_backend.__wrapped__("tensorflow")
    with pytest.raises(InputError, match="'jax'"):
        choose_backend("jax")
