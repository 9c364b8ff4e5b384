"""Every kernel, on every back end and instruction set, against dense algebra."""

import contextlib
import copy
import warnings
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.catalogue import generator, normal, relative_error
from torchlr import Observations, sparse
from torchlr.linalg import pack, unpack
from torchlr.sparse import _native, _torch
from torchlr.sparse._backend import kernels_for
from torchlr.sparse._entries import ColumnView
from torchlr.sparse._pattern import Pattern

PATHS = ["csr", "indexing", *(width for width in (16, 32, 64) if width <= _native.vector_bytes)]
every_path = pytest.mark.parametrize("path", PATHS)


@contextlib.contextmanager
def running_on(path):
    if isinstance(path, int):
        patch = mock.patch.object(_native, "vector_bytes", path)
    else:
        patch = mock.patch.object(_torch, "_device_has_csr", lambda device: False)
    backend = sparse.use_backend("native" if isinstance(path, int) else "torch")
    with backend, contextlib.nullcontext() if path == "csr" else patch:
        yield


def random_observations(n, m, count, dtype=torch.float64, weighted=True, repeats=False):
    random = generator(count)
    cells = torch.randint(n * m, (count,), generator=random) if repeats else torch.randperm(n * m, generator=random)
    cells = cells[:count]
    weights = normal(len(cells), seed=2).abs() if weighted else None
    return Observations(cells // m, cells % m, normal(len(cells), seed=1).to(dtype), (n, m), weights)


def check_against_indexing(data, rank, tol):
    (n, m), dtype, entries = data.shape, data.values.dtype, data._entries()
    x, u = normal(n + m, rank, seed=3).requires_grad_(), normal(n + m, rank, seed=4)
    w = torch.ones(len(data)).double() if data.weights is None else data.weights.double()

    def loss(point):
        return (w * ((point[data.rows] * point[n + data.cols]).sum(1) - data.values) ** 2).sum()

    G, H, A, B = (part.to(dtype) for part in (*x.detach().split([n, m]), *u.split([n, m])))
    value, gradient = entries.squared_error(G, H)
    assert relative_error(value, loss(x)) < tol
    assert relative_error(gradient, torch.autograd.grad(loss(x), x)[0]) < tol
    for lines, sides, expected in ((entries, (G, H), gradient[:n]), (ColumnView(entries), (H, G), gradient[n:])):
        alone = lines.row_error(*sides)
        assert relative_error(alone[0], value) < tol and relative_error(alone[1], expected) < tol
    assert relative_error(data.sample(G, H), (x[data.rows] * x[n + data.cols]).sum(1)) < tol

    ra, aa, rb, ab, bb = entries.line_sums(G, H, A, B, quartic=True)
    for t in (-1.0, 0.5, 1.0, 2.0):
        quartic = value + 2 * ra * t + (aa + 2 * rb) * t**2 + 2 * ab * t**3 + bb * t**4
        assert abs(quartic - loss(x + t * u)) < 10 * tol * (value + aa + bb)
    assert relative_error(entries.line_sums(G, H, A, B, quartic=False)[1], aa) < tol

    S = torch.sparse_coo_tensor(torch.stack([data.rows, data.cols]), w, (n, m), check_invariants=True)
    assert relative_error(entries.multiply(entries.weights, H), S @ H.double()) < tol
    assert relative_error(entries.multiply_transposed(entries.weights, G), S.T @ G.double()) < tol
    assert relative_error(entries.T.multiply(entries.T.weights, G), S.T @ G.double()) < tol
    return S, H


@every_path
@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12), st.integers(1, 150)),
    rank=st.integers(1, 44) | st.sampled_from([70, 131]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    weighted=st.booleans(),
    repeats=st.booleans(),
)
def test_small_patterns(path, shape, rank, dtype, weighted, repeats):
    tol = 1e4 * torch.finfo(dtype).eps
    with running_on(path):
        data = random_observations(*shape, dtype, weighted, repeats)
        S, H = check_against_indexing(data, rank, tol)
        outer = pack(H[:, :, None] * H[:, None, :])
        assert relative_error(data._entries().grams(H), S @ outer.double()) < tol
        scaled = data._entries().grams(H, outer.square(), H[:, 0] ** 2)
        G, entries = normal(shape[0], rank).to(dtype), data._entries()
        moments = pack(G[:, :, None] * G[:, None, :]).square(), G[:, 0] ** 2
        assert relative_error(ColumnView(entries).grams(G, *moments), entries.T.grams(G, *moments)) < tol
        assert relative_error(scaled, S @ ((outer + outer.square()) * H[:, :1] ** 2).double()) < tol


@every_path
@pytest.mark.parametrize("threads", [2, 5])
def test_threads_and_panels_on_skewed_rows_are_right_and_repeatable(path, threads):
    torch.set_num_threads(threads)
    rows = (torch.rand(60_000, generator=generator()) ** 4 * 300).long()
    data = Observations(rows, torch.randint(5000, rows.shape, generator=generator(1)), normal(60_000), (300, 5000))
    with running_on(path):
        _, H = check_against_indexing(data, 30, 1e-12)
        first, second = (data._entries().squared_error(normal(300, 30), H) for _ in range(2))
    assert torch.equal(first[0], second[0]) and torch.equal(first[1], second[1])


@pytest.mark.parametrize("path", PATHS[2:])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_record_length(path, dtype):
    data = random_observations(9, 14, 70, dtype)
    with running_on(path):
        for rank in range(1, 9 * path // data.values.element_size()):
            check_against_indexing(data, rank, 1e4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("path", PATHS[2:])
def test_runs_of_every_length_end_where_their_panel_does(path):
    lengths = torch.arange(200)
    rows = lengths.repeat_interleave(lengths + 70)
    cols = torch.cat([torch.cat([torch.arange(length), 29_999 - torch.arange(70)]) for length in lengths])
    with running_on(path):
        check_against_indexing(Observations(rows, cols, normal(len(rows)), (200, 30_000)), 10, 1e-12)


@pytest.mark.skipif(not _native.available, reason="bands are native")
@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12), st.integers(1, 150)),
    rank=st.integers(1, 20),
    count=st.integers(2, 15),
    threads=st.integers(1, 4),
    weighted=st.booleans(),
)
def test_bands_give_the_same_sums(shape, rank, count, threads, weighted):
    torch.set_num_threads(threads)
    entries = random_observations(*shape, weighted=weighted, repeats=True)._entries()
    G, H = normal(shape[0], rank), normal(shape[1], rank, seed=1)
    with running_on("indexing"):
        expected = entries.squared_error(G, H)
    torch.testing.assert_close(_native.banded_squared_error(entries._bands(count), G, H), expected)


@pytest.mark.skipif(not _native.available, reason="bands are native")
def test_a_large_loss_is_taken_in_bands_from_the_first_call_and_after_a_copy():
    torch.set_num_threads(2)
    data, point = random_observations(50, 8000, 9000), normal(8050, 10).requires_grad_()

    def gradient(observations):
        return torch.autograd.grad(observations.squared_error(*point.split([50, 8000])), point)[0]

    first = gradient(data)
    assert [len(bands) for bands in data._entries()._cuts.values()] == [2]
    assert torch.equal(gradient(data), first) and torch.equal(gradient(copy.deepcopy(data)), first)
    with running_on("csr"):
        torch.testing.assert_close(gradient(data), first)


@every_path
@given(count=st.integers(1, 40), size=st.integers(1, 20))
def test_block_solves(path, count, size):
    factors, vectors, scales = normal(count, size, size + 1), normal(count, size), normal(count).abs()
    A = factors @ factors.mT
    expected, blocks = (scales[:, None, None] * A + torch.eye(size)).inverse(), pack(A).contiguous()
    with running_on(path):
        kernels_for(A).invert_blocks(blocks, size, scales, pack(torch.eye(size).double()))
        product = kernels_for(A).apply_blocks(blocks, vectors)
    assert relative_error(unpack(blocks), expected) < 1e-12
    assert relative_error(product, (expected @ vectors[..., None])[..., 0]) < 1e-12


@every_path
def test_singular_blocks_get_a_generalized_inverse(path):
    factors = normal(3, 5, 2) * torch.arange(3)[:, None, None]
    A = factors @ factors.mT
    blocks = pack(A).contiguous()
    with running_on(path):
        kernels_for(A).invert_blocks(blocks, 5, None, torch.zeros(15).double())
    assert relative_error(A @ unpack(blocks) @ A, A) < 1e-8


@every_path
@pytest.mark.parametrize("name", ["sample", "squared_error"])
def test_first_and_second_derivatives(path, name):
    factors = normal(5, 2).requires_grad_(), normal(4, 2, seed=1).requires_grad_()
    with running_on(path):
        function = getattr(random_observations(5, 4, 12), name)
        assert torch.autograd.gradcheck(function, factors)
        assert torch.autograd.gradgradcheck(function, factors)


@every_path
def test_index_products_beyond_32_bits(path):
    side = 100_000
    index = torch.tensor([side - 1, 0, side - 2], dtype=torch.int32)
    G = torch.arange(side, dtype=torch.float64)[:, None].requires_grad_()
    with running_on(path):
        sampled = Observations(index, index.flip(0), [1.0, 2, 3], (side, side)).sample(G, G)
        sampled.sum().backward()
    assert sampled.tolist() == [(side - 1) * (side - 2), 0, (side - 1) * (side - 2)]
    assert G.grad[-1] == 2 * (side - 2)


@pytest.mark.parametrize("columns", [[2, 1, 0], [0, 3, 0], [-1, 2, 0]])
def test_a_pattern_from_outside_must_have_ascending_columns_within_its_shape(columns):
    def pattern(columns):
        return Pattern((2, 3), torch.tensor([0, 2, 3]), torch.tensor(columns, dtype=torch.int32))

    pattern([1, 2, 0]).check()
    with pytest.raises(ValueError, match="inconsistent"):
        pattern(columns).check()


def test_missing_kernels_are_said_once_unless_torch_was_chosen():
    sparse._backend._fallback.cache_clear()
    with mock.patch.object(_native, "available", False), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with sparse.use_backend("torch"):
            assert kernels_for(torch.ones(1)) is _torch and not said
        assert kernels_for(torch.ones(1)) is kernels_for(torch.ones(1)) is _torch
    assert len(said) == 1 and "Install a C++17 compiler" in str(said[0].message)


@pytest.mark.parametrize("path", ["csr", "indexing"])
def test_complex_values_against_dense_algebra(path):
    def draw(*shape):
        return torch.randn(shape, dtype=torch.complex128, generator=generator(sum(shape)))

    (G, A), (H, B), Y = draw(2, 7, 2), draw(2, 6, 2), draw(7, 6)
    W = normal(7, 6).clamp_min(0)
    data = Observations(*W.nonzero().T, Y[W > 0], (7, 6), W[W > 0])
    with running_on(path):
        entries, R, a, b = data._entries(), G @ H.mH - Y, A @ H.mH + G @ B.mH, A @ B.mH
        sums = [(W * p.conj() * q).real.sum() for p, q in [(R, a), (a, a), (R, b), (a, b), (b, b)]]
        torch.testing.assert_close(entries.line_sums(G, H, A, B, quartic=True), torch.stack(sums))
        assert entries.loss(G, H) == pytest.approx(float((W * R.abs() ** 2).sum())) == entries.T.loss(H, G)
        torch.testing.assert_close(entries.column_squares(), (W * Y.abs() ** 2).sum(0))
        systems = sparse.RowSystems(entries.grams(H), torch.eye(2, dtype=H.dtype))
        best = systems.solve(entries.multiply(entries.weighted(entries.values), H))
        torch.testing.assert_close((W * (best @ H.mH - Y)) @ H, -best)
        factors = G.clone().requires_grad_(), H.clone().requires_grad_()
        for function in (data.sample, data.squared_error):
            assert torch.autograd.gradcheck(function, factors, fast_mode=True)
            assert torch.autograd.gradgradcheck(function, factors, fast_mode=True)
