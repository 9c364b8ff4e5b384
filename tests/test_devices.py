"""Nothing is made on the wrong device, and the host seldom waits: on a simulated GPU, and a real one if present."""

import itertools

import pytest
import torch

from tests.catalogue import GEOMETRIES, generator, normal, over, relative_error
from tests.simulated_device import REAL, has_kernel, running_on
from torchlr import Observations, complete, complete_distances, complete_tensor, linalg, recommender, sparse
from torchlr import geometry as g
from torchlr.datasets import low_rank_matrix

NOISY, EXACT = low_rank_matrix(60, 55, 2, 6, noise=0.2), low_rank_matrix(40, 30, 2, 6)
PLAIN = {"rank": 2, "regularization": 0}
every_device = pytest.mark.parametrize("kind", ["triton", REAL])


@every_device
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (NOISY, {"validation": NOISY.test}),
        (NOISY, {"rank": 2, "regularization": 0.5, "geometry": "polar", "optimizer": "rtr", "validation": 0.1}),
        (EXACT, {}),
        (EXACT, {**PLAIN, "init": "annealed", "optimizer": "rlbfgs"}),
        (EXACT, {**PLAIN, "init": "submatrix", "optimizer": "rsgd", "max_iter": 3}),
        (EXACT, {**PLAIN, "init": "lmafit", "geometry": "embedded", "rank_strategy": "grow"}),
    ],
)
def test_completion_matches_the_cpu(kind, problem, options):
    def use(model):
        wider = model.fold_in(([0, 70, 70], [60, 1, 2], [1.0, 2, 3]))
        return wider.dense(), wider.predict([70], [3], return_std=True)[1], wider.recommend([0, 70], 3)[1]

    options = {"max_iter": 4 if options else 30, **options}
    expected = use(complete(problem.train, **options))
    with running_on(kind) as gpu:
        results = use(complete(problem.train, device=gpu.device, **options))
        assert all(result.device == gpu.device for result in results)
        results = [result.cpu() for result in results]
    assert max(relative_error(*pair) for pair in zip(results, expected, strict=True)) < 1e-3


@every_device
@over(GEOMETRIES)
def test_geometries_match_the_cpu(kind, space):
    # A decomposition on a GPU may choose other signs, and so another random point.
    start = space.random(generator(), torch.float64)

    def step(device):
        x, egrad = start.to(device), normal(*space.shape, seed=1).to(device)
        u = space.project(x, space.gradient(x, egrad))
        y = space.retract(x, 1e-3 * space.hessian(x, egrad, egrad, u))
        return space.norm(y, space.transport(x, y, u)).cpu()

    with running_on(kind) as gpu:
        actual = step(gpu.device)
    assert relative_error(actual, step("cpu")) < 1e-9


@every_device
def test_a_batch_maps_over_decompositions(kind):
    S = normal(3, 5, 5)
    with running_on(kind) as gpu:
        values = torch.vmap(linalg.eigh)((S + S.mT).to(gpu.device))[0].cpu()
        assert g.Batch(g.SPD(3), 4).contains(g.Batch(g.SPD(3), 4).random(device=gpu.device))
    assert relative_error(values, torch.linalg.eigvalsh(S + S.mT)) < 1e-13


@every_device
def test_gradients_pass_through_a_mapped_decomposition(kind):
    def gradient(S):
        values, vectors = torch.vmap(linalg.eigh)(linalg.sym(S.requires_grad_()))
        return torch.autograd.grad((vectors * values.exp().unsqueeze(1) @ vectors.mT)[:, 0].sum(), S)[0].cpu()

    with running_on(kind) as gpu:
        actual = gradient(normal(3, 4, 4).to(gpu.device))
    assert relative_error(actual, gradient(normal(3, 4, 4))) < 1e-10


@pytest.mark.parametrize("kind", ["cuda", REAL])
def test_a_long_stack_is_decomposed_in_parts(kind):
    S = linalg.sym(normal(2, 20_000, 3, 3))
    with running_on(kind) as gpu, sparse.use_backend("torch"):
        before, (values, vectors) = gpu.waits, linalg.eigh(S.to(gpu.device))
        assert gpu.waits - before > 3 and relative_error((vectors * values[..., None, :] @ vectors.mT).cpu(), S) < 1e-13


@every_device
@pytest.mark.parametrize("shape", [(50, 9), (4, 40, 50), (300, 2500)])
def test_an_svd_keeps_the_digits_of_float32(kind, shape):
    A = (normal(*shape) * torch.logspace(0, -12, shape[-1])).float()
    with running_on(kind) as gpu:
        U, s, Vh = (part.cpu() for part in linalg.svd(A.to(gpu.device)))
    assert relative_error(U * s.unsqueeze(-2) @ Vh, A) < 5e-6
    assert max((Q @ Q.mT - torch.eye(s.shape[-1])).abs().max() for Q in (U.mT, Vh)) < 1e-5


def _matrix(values=NOISY.train.values, weights=None, **options):
    data = Observations(NOISY.train.rows, NOISY.train.cols, values, NOISY.train.shape, weights)
    return lambda **run: complete(data, **{"max_iter": 9, **options}, **run)


WEIGHTS = normal(len(NOISY.train)).abs() + 0.2
SERIES = normal(80, 2).cumsum(0) @ normal(2, 8) + 0.3 * normal(80, 8, seed=1)
CUBE = normal(12, 1, 1) * normal(10, 1) * normal(9) + 0.1 * normal(12, 10, 9, seed=1)
SERIES[normal(80, 8, seed=2) > 1], CUBE[normal(12, 10, 9, seed=2) > 0.3] = torch.nan, torch.nan
FITS = {
    "learned": _matrix(validation=NOISY.test, col_features=normal(55, 2).numpy()),
    "weighted": _matrix(weights=WEIGHTS),
    "robust": _matrix(weights=WEIGHTS, likelihood="robust"),
    "binary": _matrix((NOISY.train.values > 0).double(), likelihood="binary"),
    "lognormal": _matrix(NOISY.train.values.exp(), likelihood="lognormal"),
    "in order": lambda **run: complete(SERIES.numpy(), 2, order="rows", tol=0.3, validation=0.1, **run),
    "alternation": lambda **run: complete(low_rank_matrix(99, 90, 2, 9).train, **PLAIN, max_iter=5, **run),
    "ridge": _matrix(rank=2, regularization=0.5, validation=NOISY.test),
    **{name: _matrix(**PLAIN, optimizer=name) for name in ("rcg", "rlbfgs")},
    **{name: _matrix(**PLAIN, geometry=name) for name in ("two_factor", "three_factor", "polar", "embedded")},
    "recommender": lambda **run: recommender((NOISY.train.rows, NOISY.train.cols), 4, max_iter=6, **run),
    "tensor": lambda **run: complete_tensor(CUBE, 2, max_iter=20, **run),
}


def _waits(kind, fit):
    """For each iteration that is not the first of its phase: the phase, the waits, and the record's metrics."""
    marks = []
    with running_on(kind) as gpu:
        fit(device=gpu.device, callbacks=[lambda snapshot: marks.append((snapshot.record, gpu.waits))])
    pairs = itertools.pairwise(marks)
    return [(new.phase, after - before, new.metrics) for (old, before), (new, after) in pairs if old.phase == new.phase]


@pytest.mark.filterwarnings("ignore")
@every_device
@pytest.mark.parametrize("name", FITS)
def test_an_ordinary_iteration_waits_at_most_three_times(kind, name):
    """The others set up a stage, change the rank or shorten a step."""
    for _, iterations in itertools.groupby(found := _waits(kind, FITS[name]), key=lambda item: item[0]):
        waits = sorted(count for _, count, _ in iterations)
        assert 0 < waits[(len(waits) - 1) // 2] <= 3
    assert len(found) > 3


def _distances(device, **run):
    ends, points = torch.triu_indices(30, 30, 1)[:, ::2], normal(30, 2)
    squares = (points[ends[0]] - points[ends[1]]).square().sum(1) * (1 + 0.05 * normal(ends.shape[1]))
    return complete_distances(*ends.to(device), squares.to(device), 2, max_iter=8, **run)


@pytest.mark.filterwarnings("ignore")
@every_device
@pytest.mark.parametrize(
    "fit", [_matrix(**PLAIN, optimizer="rtr", max_iter=5), _distances], ids=["matrix", "distances"]
)
def test_trust_regions_wait_twice_for_each_inner_iteration(kind, fit):
    extra = sorted(
        count - 2 * metrics["hessian_products"]
        for _, count, metrics in _waits(kind, fit)
        if "hessian_products" in metrics
    )
    assert extra[len(extra) // 2] <= 9


def test_the_simulated_devices_follow_torchs_table():
    assert has_kernel("take", "CUDA") and has_kernel("add.Tensor", "MPS") and has_kernel("mm", "SparseCsrCUDA")
    assert not has_kernel("_cslt_compress", "MPS") and not has_kernel("linalg_cholesky_ex", "SparseCUDA")
    with running_on("cuda") as gpu:
        entries = NOISY.train.to(gpu.device)._entries()
        entries.sample(NOISY.G.to(gpu.device), NOISY.H.to(gpu.device))
    assert entries.pattern.cache["csr"] is not None


def on_device(rule, function, *tensors):
    with running_on(rule) as counter:
        results = function(*(tensor.to(counter.device) for tensor in tensors))
        return [result.cpu() for result in results]


@pytest.mark.parametrize("rule", ["cuda", REAL])
@pytest.mark.parametrize(("n", "m"), [(512, 256), (24, 16), (7, 5)])
def test_long_sums_cut_into_blocks_give_each_sides_gram_matrices(rule, n, m):
    A, B = normal(3, n + m, 4), normal(3, n + m, 2, seed=1)
    first, second = on_device(rule, lambda A, B: linalg.side_grams(A, B, n), A, B)
    torch.testing.assert_close((first, second), (A[:, :n].mT @ B[:, :n], A[:, n:].mT @ B[:, n:]))


@pytest.mark.parametrize("rule", ["cuda", REAL])
@pytest.mark.parametrize(("size", "rank"), [(1, 1), (4, 4), (64, 64), (64, 1), (200, 1)])
def test_newton_schulz_iterations_give_the_inverse_root(rule, size, rank):
    A = (F := normal(2, size, rank)) @ F.mT / rank
    root = torch.stack(on_device(rule, lambda A: linalg.inverse_root(A, 1e-3), A))
    identity = torch.eye(size, dtype=A.dtype)
    assert (root @ root @ (A + 1e-3 * identity) - identity).abs().max() < 1e-6
    assert relative_error(root, linalg.inverse_root(A, 1e-3)) < 1e-9


@pytest.mark.parametrize("rule", ["cuda", REAL])
@pytest.mark.parametrize("last", [1.0, 1e-3, 0.0])
def test_a_stack_has_its_qr_however_dependent_one_matrixs_columns_are(rule, last):
    A = normal(5, 9, 3).float()
    A[2, :, 2] = A[2, :, 0] + last * A[2, :, 2]
    Q, R = on_device(rule, linalg.thin_qr, A)
    assert (Q.mT @ Q - torch.eye(3)).abs().max() < 1e-5 and relative_error(Q @ R, A) < 1e-5
    assert torch.equal(R, R.triu()) and (R.diagonal(dim1=1, dim2=2) >= 0).all()
