"""The Triton kernels against the native ones and LAPACK: on a GPU if there is one, and otherwise in the interpreter."""

import os
import pickle
import subprocess
import sys
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.catalogue import generator, normal, relative_error
from torchlr import Observations, complete, linalg, sparse
from torchlr.datasets import low_rank_matrix
from torchlr.linalg import _devices, pack, unpack
from torchlr.sparse import Entries, Pattern, RowSystems, _entries

_triton = pytest.importorskip("torchlr.sparse._triton")
if not torch.cuda.is_available():
    pytest.importorskip("triton", "3.9", reason="older interpreters fail under a current NumPy")
pytestmark = pytest.mark.gpu
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
needs_gpu = pytest.mark.skipif(DEVICE == "cpu", reason="no GPU")


def on_both(function, *tensors):
    """What `function` returns on the Triton back end, beside what the CPU's own makes of it in float64."""
    with sparse.use_backend("triton"):
        assert sparse.backend(DEVICE) == "triton"
        results = function(*(None if A is None else A.to(DEVICE, copy=True) for A in tensors))
    return zip(
        (result.cpu() for result in results),
        function(*(A.double() if A is not None and A.is_floating_point() else A for A in tensors)),
        strict=True,
    )


def check_every_pass(rows, cols, shape, rank, dtype, weighted):
    def passes(rows, cols, values, weights, G, H, A, B, C):
        entries = Entries.from_triples(rows, cols, values, shape, weights)
        return [
            entries.sample(G, H),
            entries.multiply(entries.values, H),
            entries.multiply_transposed(None, G),
            *entries.squared_error(G, H),
            entries.line_sums(G, H, A, B, quartic=True),
            entries.line_sums(G, H, A, B, quartic=False)[1],
            entries.grams(H, None, B[:, 0].square()),
            entries.grams(H[:, :12], C, B[:, 0].square()),
            _entries.ColumnView(entries).grams(G[:, :12]),
        ]

    sizes = [(len(rows),)] * 2 + [(side, rank) for side in shape * 2] + [(shape[1], linalg.triangle(min(rank, 12)))]
    values, weights, *factors = (normal(*size, seed=seed).to(dtype) for seed, size in enumerate(sizes))
    for actual, expected in on_both(passes, rows, cols, values, weights.abs() if weighted else None, *factors):
        assert relative_error(actual, expected) < 200 * torch.finfo(dtype).eps


@every_dtype
@pytest.mark.parametrize("rank", [1, 2, 3, 8, 21, 64, 130])
def test_passes_on_empty_rows_repeats_and_one_huge_row(rank, dtype):
    """Segments are cut short here, so that the huge row's own segments must be cut into segments again."""
    rows = torch.tensor([1, 1, 4, 4, 4, 5] + [2] * 20)
    with mock.patch.object(_triton, "_LONGEST_SEGMENT", 4):
        check_every_pass(rows, torch.randint(4, rows.shape, generator=generator()), (7, 5), rank, dtype, rank != 8)


@settings(max_examples=8)
@given(
    n=st.integers(1, 9), m=st.integers(1, 9), count=st.integers(1, 40), rank=st.integers(1, 40), weighted=st.booleans()
)
def test_passes_on_small_patterns(n, m, count, rank, weighted):
    cells = torch.randint(n * m, (count,), generator=generator(count))
    check_every_pass(cells // m, cells % m, (n, m), rank, torch.float64, weighted)


@every_dtype
def test_passes_on_rows_of_very_different_lengths(dtype):
    count, side = (3_000_000, 20_000) if DEVICE == "cuda" else (1200, 6)
    rows = (torch.rand(count, generator=generator()) ** 12 * side).long()
    check_every_pass(rows, torch.randint(side, (count,), generator=generator(1)), (side, side), 5, dtype, True)


def test_a_pickled_pattern_opens_without_triton():
    entries = low_rank_matrix(4, 3, 1, 1).train.to(DEVICE)._entries()
    with sparse.use_backend("triton"):
        entries.row_sums(entries.values)
    assert entries.pattern.cache and b"triton" not in pickle.dumps(entries.pattern)


def test_a_pattern_without_entries_gives_zeros():
    nothing, H = torch.zeros(0, dtype=torch.int64, device=DEVICE), normal(4, 3).to(DEVICE)
    with sparse.use_backend("triton"):
        entries = Entries.from_triples(nothing, nothing, nothing.double(), (4, 4))
        assert not any(
            result.any() for result in (entries.sample(H, H), *entries.squared_error(H, H), entries.grams(H))
        )


@every_dtype
@pytest.mark.parametrize("size", [1, 2, 5, 21, 40, 130])
def test_row_systems(size, dtype):
    def solved(blocks, shift, scales, vectors):
        systems = RowSystems(blocks, shift, scales, log_dets := torch.empty_like(scales))
        return systems.inverses, systems.solve(vectors), log_dets

    factors = normal(3, size, 2 * size).to(dtype)
    inputs = (
        pack(factors @ factors.mT).contiguous(),
        torch.eye(size, dtype=dtype),
        factors[:, 0, 0].abs(),
        factors[..., 1],
    )
    assert all(relative_error(*pair) < 200 * torch.finfo(dtype).eps for pair in on_both(solved, *inputs))


def test_singular_blocks_get_the_native_generalized_inverse():
    factors = normal(3, 5, 2) * torch.arange(3)[:, None, None]
    [(actual, expected)] = on_both(
        lambda blocks: [RowSystems(blocks).inverses], pack(A := factors @ factors.mT).contiguous()
    )
    assert relative_error(A @ unpack(actual) @ A, A) < 1e-10 and relative_error(actual, expected) < 1e-10


def test_offsets_pass_32_bits():
    """Of this factor only the pages that are touched take memory on a CPU."""
    rows = torch.tensor([0, 2**24, 2**24 + 5], device=DEVICE)
    H = torch.empty(2**24 + 6, 128, device=DEVICE)
    H[rows] = own = normal(3, 128).float().to(DEVICE)
    with sparse.use_backend("triton"):
        entries = Entries(Pattern((1, len(H)), torch.tensor([0, 3], device=DEVICE), rows.int()), own[:, 0])
        assert relative_error(entries.sample(own[:1], H), own @ own[0]) < 1e-6
        assert relative_error(entries.multiply(None, H), own.sum(0, keepdim=True)) < 1e-6


@needs_gpu
def test_more_than_two_billion_entries():
    if torch.cuda.mem_get_info()[0] < 30e9:
        pytest.skip("needs 30 GB")
    count = 2**31 + 1000
    columns = torch.zeros(count, dtype=torch.int32, device=DEVICE)
    columns[-7:] = 1
    pattern = Pattern((2, 2), torch.tensor([0, count - 900, count], device=DEVICE), columns)
    H = torch.tensor([[0.0], [1.0]], device=DEVICE)
    assert _triton.multiply(pattern, False, None, H).tolist() == [[0], [7]]
    assert _triton.sample(pattern, H, H)[-9:].tolist() == [0, 0] + [1] * 7


def _spectra(size):
    Q = torch.linalg.qr(normal(size, size)).Q
    graded = Q * torch.logspace(0, -14, size, dtype=torch.float64) @ Q.T
    return [linalg.sym(normal(size, size)), graded, 1e-200 * (Q * (-1) ** torch.arange(size) @ Q.T), 0 * Q + 1, 0 * Q]


@pytest.mark.parametrize("size", [1, 2, 7] + [13, 21, 32] * (DEVICE == "cuda"))
def test_jacobi_eigenvectors(size):
    stack = torch.stack(_spectra(size))
    with sparse.use_backend("triton"):
        values, vectors = (part.cpu() for part in linalg.eigh(stack.to(DEVICE)))
    scales = stack.abs().sum(-1).amax(-1, keepdim=True)
    assert ((values - torch.linalg.eigvalsh(stack)).abs() <= 1e-13 * scales).all()
    assert ((stack @ vectors - vectors * values[:, None]).abs().amax(1) <= 1e-13 * scales).all()
    assert (vectors.mT @ vectors - torch.eye(size)).abs().max() < 1e-13


@pytest.mark.parametrize("shape", [(1, 1), (6, 6), (9, 4), (3, 8)] + [(32, 32), (500, 20)] * (DEVICE == "cuda"))
def test_jacobi_svd(shape):
    for A in (S[: shape[0], : shape[1]] for S in (normal(500, 500), *_spectra(max(shape))[1:])):
        with sparse.use_backend("triton"):
            U, s, Vh = (part.cpu() for part in linalg.svd(A.to(DEVICE)))
        tolerance, identity = 1e-13 * A.abs().sum(), torch.eye(len(s))
        assert (U * s @ Vh - A).abs().max() <= tolerance and (s - torch.linalg.svdvals(A)).abs().max() <= tolerance
        assert (U.mT @ U - identity).abs().max() < 1e-13 and (Vh @ Vh.mT - identity).abs().max() < 1e-13


def test_a_default_fit_matches_the_native_one():
    problem = low_rank_matrix(*((300, 200, 4, 6) if DEVICE == "cuda" else (8, 6, 1, 3)), noise=0.2)
    with sparse.use_backend("triton"), mock.patch.object(_triton, "_launch", wraps=_triton._launch) as launch:
        model = complete(problem.train, device=DEVICE)
    assert {"sample", "multiply", "invert_blocks"} <= {call.args[0].__name__ for call in launch.call_args_list}
    assert relative_error(model.dense().cpu(), complete(problem.train).dense()) < 1e-4


@needs_gpu
@pytest.mark.parametrize("options", [{}, {"rank": 8, "regularization": 0.1}])
def test_a_fit_repeats_exactly(options):
    rows, cols = ((torch.rand(400_000, generator=generator(side)) ** 3 * side).long() for side in (5000, 700))
    data = Observations(
        rows, cols, (normal(5000, 4)[rows] * normal(700, 4)[cols]).sum(1).float() + normal(len(rows)).float()
    )
    first, second = (complete(data, device=DEVICE, max_iter=6, **options).dense() for _ in range(2))
    assert sparse.backend(DEVICE) == "triton" and torch.equal(first, second)


@pytest.mark.skipif(DEVICE == "cuda", reason="the other tests compile them for this card")
def test_each_kernel_compiles_for_ampere_and_hopper(tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-m", "tests.sparse.compile_triton"], env=environment, capture_output=True, text=True
    )
    kernels = ["sample", "multiply", "row_error", "line_sums", "grams", "invert_blocks", "apply_blocks", "rotate"]
    assert set(run.stdout.split()) == {f"{name}:sm_{arch}" for name in kernels for arch in (80, 90)}, run.stderr
    assert run.returncode == 0, run.stderr


def test_a_triton_that_cannot_build_kernels_is_said_once_and_not_used():
    with (
        mock.patch("torch.cuda.get_device_capability", return_value=(9, 0)),
        mock.patch("torchlr.linalg._jacobi.right_singular_vectors", side_effect=RuntimeError("no C compiler")),
        pytest.warns(UserWarning, match="no C compiler.*torch.sparse serves") as said,
    ):
        assert not _devices.triton_works(torch.device("cpu")) and not _devices.triton_works(torch.device("cpu"))
    assert len(said) == 1


def test_triton_is_refused_without_a_device(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with (
        mock.patch("torch.cuda.is_available", return_value=False),
        pytest.raises(RuntimeError, match="needs a CUDA device"),
    ):
        sparse.use_backend("triton").__enter__()
