"""Every entry point, under each rule of a GPU: on CUDA with TF32 allowed, and on MPS as the default device."""

import ast
import contextlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import torchlr
from tests.catalogue import GEOMETRIES, generator, normal, over, relative_error, smooth_cost
from tests.nn import zoo
from tests.simulated_device import DEVICE, REAL, running_on
from torchlr import ManifoldParameter, estimators, optim, solvers
from torchlr import geometry as g
from torchlr import nn as lr
from torchlr.linalg import full_precision

RULES = ["cuda", "mps", REAL]
PROBLEM = torchlr.datasets.low_rank_matrix(20, 16, 1, 6, noise=0.1, dtype=torch.float32)
TABLE = (normal(12, 1) @ normal(1, 5, seed=1) + 0.1 * normal(12, 5, seed=2)).where(normal(12, 5, seed=3) < 1, torch.nan)
CUBE = normal(5, 1, 1) * normal(4, 1) * normal(4) + 0.1 * normal(5, 4, 4)
CUBE[normal(5, 4, 4, seed=1) > 1] = torch.nan
ENDS = torch.triu_indices(7, 7, 1)
SQUARES = (normal(7, 2)[ENDS[0]] - normal(7, 2)[ENDS[1]]).square().sum(1)
STIFFNESS = (normal(12, 12) @ normal(12, 12).T / 12 + torch.arange(1, 13).diag()).float()
FEATURES = normal(18, 2).numpy()
X, IDS = normal(12, 4).float(), zoo.batch()[0]


@contextlib.contextmanager
def under(rule):
    """Yields the device's counter."""
    torch.set_float32_matmul_precision("highest" if rule == "mps" else "high")
    try:
        with DEVICE if rule == "mps" else contextlib.nullcontext(), running_on(rule) as counter:
            yield counter
    finally:
        torch.set_float32_matmul_precision("highest")


def lists(model, test=PROBLEM.test):
    """The scores of a top ten may be rounded."""
    with full_precision(DEVICE), full_precision(torch.device("cuda")):
        assert torchlr.evaluate(model, test)
        return model.recommend([0], 2)[1]


def ranking(device, path):
    torchlr.recommender(PROBLEM.train, 2, col_features=FEATURES, device=device, max_iter=2).save(path)
    return [lists(torchlr.load(path, device).fold_in(([30, 30], [1, 2], [1.0, 1.0])))]


def matrix(device, path, data=PROBLEM.train, **options):
    torchlr.complete(data, device=device, **{"max_iter": 3, **options}).save(path)
    model = torchlr.load(path, device).fold_in(([30, 30], [1, 2], [1.0, 1.0]))
    assert model.summary() and model.sample([0], [1], 2).isfinite().all() and model.outliers()
    return model.dense(), *model.interval([0, 30], [1, 3]), lists(model, data)


def series(device, path):
    options = {"order": "rows", "likelihood": "gaussian", "tol": 0.5, "max_iter": 8}
    torchlr.complete(TABLE.numpy(), 1, device=device, **options).save(path)
    model = torchlr.load(path, device).fold_in(([14, 14, 3], [1, 2, 5], [1.0, 1.0, 0.0]))
    assert model.summary() and model.sample([0, 20], [1, 1], 2).isfinite().all()
    return model.dense(), model.factors()[0][:, 1:], *model.interval([0, 30], [1, 3]), lists(model, TABLE.numpy())


def tensor(device, path, **options):
    torchlr.complete_tensor(CUBE, device=device, max_iter=3, **options).save(path)
    model = torchlr.load(path, device)
    return model.dense(), *model.predict([0], [1], [2], return_std=True)


def distances(device, path):
    torchlr.complete_distances(*ENDS.to(device), SQUARES.float().to(device), 2, max_iter=5).save(path)
    return [torchlr.load(path, device).predict([0], [1])]


def trace_norm_path(device, _):
    loss = solvers.CompletionLoss(PROBLEM.train.to(device))
    return [solvers.trace_norm_path(loss, [9.0, 6.0], tol=1e-3)[-1].predict([0], [1])]


def smooth(device, _):
    loss = solvers.SmoothLoss(lambda W: (W - X.to(W)).square().sum(), X.shape, device=device)
    return [solvers.trace_norm(loss, 6.0, tol=1e-3).dense()]


def eigenspace(device, _):
    A = STIFFNESS.to(device)
    return [solvers.eigenspace(A, 2, B=A.diag().diag(), largest=True, tol=1e-4).values]


def sampled(device, _):
    data, G, H = PROBLEM.train.to(device), PROBLEM.G.to(device, copy=True).requires_grad_(), PROBLEM.H.to(device)
    return data.sample(G, H), *torch.autograd.grad(data.squared_error(G, H), G)


def through(solve, A):
    """A solution, and the gradient that it passes back."""
    solution = solve(A := A.clone().requires_grad_())
    with full_precision(A.device):
        return solution.detach(), *torch.autograd.grad(solution.square().sum(), A)


def complex_matrix(device, _):
    A = torch.complex(normal(12, 1), normal(12, 1, seed=1)) * torch.complex(normal(8), normal(8, seed=2))
    A = A.to(torch.complex64).where(normal(12, 8, seed=3) < 1, torch.nan)
    return [torchlr.complete(A.to(device), 1, regularization=0, tol=1e-5).dense()]


SOLVERS = {
    "complete": matrix,
    "complete, float64 data": lambda *a: matrix(*a, TABLE.numpy(), validation=0.1),
    "complete, robust": lambda *a: matrix(*a, likelihood="robust"),
    "complete, least squares": lambda *a: matrix(*a, rank=1, regularization=0.1, init="random", optimizer="rsgd"),
    "complete, with features": lambda *a: matrix(*a, col_features=FEATURES),
    "complete, counts": lambda *a: matrix(*a, TABLE.exp().round().numpy(), likelihood="poisson"),
    "complete, complex": complex_matrix,
    "complete, in order": series,
    "complete_tensor, in order": lambda *a: tensor(*a, order=0, ranks=1),
    "recommender": ranking,
    "complete_tensor": tensor,
    "complete_tensor, least squares": lambda *a: tensor(*a, ranks=1, regularization=0, metric="embedded"),
    "complete_distances": distances,
    "trace_norm_path": trace_norm_path,
    "trace_norm, smooth": smooth,
    "trace_norm, regression": lambda device, _: [
        solvers.trace_norm(solvers.RegressionLoss(X.to(device), STIFFNESS[:, :2].to(device)), 3.0, tol=1e-3).dense()
    ],
    "eigenspace": eigenspace,
    "eigenspace, sparse": lambda device, _: [solvers.eigenspace(STIFFNESS.to_sparse().to(device), 2, tol=1e-4).values],
    "eigenspace, a function": lambda device, _: [
        solvers.eigenspace(STIFFNESS.to(device).matmul, 1, n=12, device=device, tol=1e-3).values
    ],
    "eigenspace, a gradient": lambda device, _: through(
        lambda A: solvers.eigenspace(A, 2, tol=1e-4).values, STIFFNESS.to(device)
    ),
    "nn.Completion": lambda device, _: through(lr.Completion(1, 0.1).to(device), TABLE.float().to(device)),
    "singular_subspaces": lambda device, _: [solvers.singular_subspaces(X.to(device), 1, tol=1e-4).values],
    "lyapunov": lambda device, _: [solvers.lyapunov(STIFFNESS.to(device), X[:, 0].to(device), tol=1e-2).dense()],
    "sylvester": lambda device, _: [
        solvers.sylvester(STIFFNESS.to(device), STIFFNESS[:4, :4].to(device), X.to(device), tol=1e-2).dense()
    ],
    "Observations": sampled,
}
_ON_THE_CPU = {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_match_the_cpu_and_round_no_product(name, rule, tmp_path):
    if name not in _ON_THE_CPU:
        _ON_THE_CPU[name] = SOLVERS[name]("cpu", tmp_path / "model")
    with under(rule) as counter:
        results = SOLVERS[name](counter.device, tmp_path / "model")
        assert all(result.device == counter.device for result in results) and counter.rounded == 0
        assert not counter.unordered
        results = [result.cpu() for result in results]
    assert max(relative_error(*pair) for pair in zip(results, _ON_THE_CPU[name], strict=True)) < 0.01


@pytest.mark.filterwarnings("ignore")
def test_data_on_the_cpu_stays_there_whatever_the_default_device(tmp_path):
    features, targets = X.numpy(), STIFFNESS[:, :2].numpy()

    def answers():
        problem = torchlr.datasets.low_rank_matrix(9, 8, 2, 2, condition_number=3)
        return [
            torchlr.complete(problem.train, 2, regularization=0, max_iter=2).dense(),
            solvers.lyapunov(STIFFNESS.numpy(), features[:, 0], rank=1, max_iter=2).dense(),
            estimators.LowRankImputer(max_iter=2).fit_transform(TABLE.numpy()),
            estimators.MetricLearner(2, max_iter=2).fit_transform(features, targets[:, 0] > 0),
            estimators.KernelLearner(2, max_iter=2).fit(features).kernel_,
            estimators.ReducedRankRegressor(1).fit(features, targets).predict(features),
            estimators.BilinearRegressor(1, max_iter=2).fit(features, targets[:, 0]).predict(features),
            estimators.SubspaceTracker().fit_transform(TABLE.numpy()),
        ]

    with under("mps"):
        results = answers()
    for actual, expected in zip(results, answers(), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize("rule", RULES)
@over([*{type(space): space for space in GEOMETRIES[::-1]}.values(), g.SPD(3, "log_euclidean")])
def test_geometries_keep_full_precision(rule, space):
    def use(x, egrad):
        u = 0.1 * space.project(x, space.gradient(x, egrad)) / space.norm(x, space.gradient(x, egrad))
        y = space.retract(x, u)
        with contextlib.suppress(NotImplementedError):
            assert space.contains(space.exp(x, u)) and abs(space.distance(x, space.exp(x, u)) - space.norm(x, u)) < 1e-4
        assert space.contains(y) and space.contains(space.random(generator(), torch.float32, x.device))
        return space.norm(y, space.transport(x, y, space.hessian(x, egrad, egrad, u))).cpu()

    x, egrad = space.random(generator()), normal(*space.shape, seed=1).float()
    with under(rule) as counter:
        actual = use(x.to(counter.device), egrad.to(counter.device))
    assert counter.rounded == 0 and relative_error(actual, use(x, egrad)) < 1e-3


@pytest.mark.parametrize("rule", RULES)
def test_networks_train_change_rank_compress_and_adapt(rule, tmp_path):
    def train(model, optimizer):
        model(IDS.to(counter.device)).square().mean().backward()
        before = counter.rounded
        optimizer.step()
        optim.balance(optimizer)
        assert counter.rounded == before
        optimizer.load_state_dict(optimizer.state_dict())

    def dense():
        torch.manual_seed(0)
        return nn.Sequential(nn.Embedding(11, 8), nn.Conv1d(3, 6, 3), nn.Flatten(), nn.Linear(36, 9)).to(counter.device)

    with under(rule) as counter:
        for geometry, make in [("two_factor", optim.RAdamW), ("two_factor", optim.RSGD), ("embedded", optim.RAdamW)]:
            model = zoo.Everything(geometry=geometry).to(counter.device)
            train(model, optimizer := make(model.parameters(), 1e-3))
            lr.set_rank(model.linear, 3, optimizer)
            train(model, optimizer)
            model.load_state_dict(zoo.Everything(1, geometry).state_dict())
            assert zoo.on_their_manifolds(model) and lr.spectra(model)["linear"].shape == (1,)

        teacher, model, ids = dense(), dense(), IDS.to(counter.device)
        lr.compress(model, ratio=0.7, calibration=[ids], progress=False)
        lr.refine(model, teacher, [ids], 2, progress=False)
        torch.save({key: value.cpu() for key, value in model.state_dict().items()}, tmp_path / "small.pt")
        assert relative_error(lr.decompress(lr.load(dense(), tmp_path / "small.pt"))(ids), model(ids)) < 0.01
        assert relative_error(model(ids), teacher(ids)) < 0.7

        train(model := lr.add_adapters(dense(), None, 2), optimizer := optim.RAdamW(model.parameters(), 0.01))
        lr.RankScheduler(model, optimizer, 150, every=1).step()
        lr.save_adapters(lr.resize_adapters(model, energy=0.999), tmp_path)
        assert relative_error(lr.merge_adapters(lr.load_adapters(dense(), tmp_path))(ids), model(ids)) < 0.01

        lr.extract_adapters(extracted := dense(), lr.merge_adapters(model), 2, [ids], progress=False)
        assert relative_error(extracted(ids), model(ids)) < 0.05

        train(model := lr.factorize(dense(), 2, "3"), optim.RMuon(model))
        assert relative_error(model(ids), lr.export(model)(ids)) < 0.01

        train(model := lr.constrain(dense(), "1.weight", "orthogonal"), optim.RAdamW(model.parameters()))
        assert zoo.on_their_manifolds(model)


@pytest.mark.parametrize("rule", RULES)
def test_minimize_and_the_taylor_checks(rule):
    space = g.Stiefel(6, 2)
    cost = smooth_cost(space)
    with under(rule) as counter:
        for method in ("rcg", "rlbfgs", "rtr"):
            x = ManifoldParameter(space.random(generator(), device=counter.device), space)
            before = cost(x).item()
            assert optim.minimize(lambda x=x: cost(x), [x], method, max_iter=2).loss < before and space.contains(x)
        assert g.check_gradient(space, cost, None if rule == "mps" else x) > 1.7


@pytest.mark.parametrize(
    ("space", "waits"), [(g.Sphere(4), 0), (g.Stiefel(5, 2), 1), (g.TwoFactor(5, 4, 2), 0)], ids=repr
)
def test_a_step_waits_for_the_device_at_most_once_for_all_points_of_a_shape(space, waits):
    with under("cuda") as counter:
        points = [ManifoldParameter(space.random(device=counter.device), space) for _ in range(5)]
        optimizer = optim.RAdamW(points)
        for _ in range(3):
            for point in points:
                point.grad = torch.randn_like(point)
            before = counter.waits
            optimizer.step()
        assert counter.waits - before == waits


@pytest.mark.parametrize(("device", "taken"), [("cuda", 1), ("cuda:3", 3)])
def test_each_process_takes_the_gpu_of_its_local_rank(device, taken, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", "1")
    with (
        mock.patch("torch.cuda.set_device") as chosen,
        mock.patch("torch.distributed.init_process_group", side_effect=InterruptedError) as joined,
        pytest.raises(InterruptedError),
    ):
        torchlr.complete(PROBLEM.train, device=device, distributed=True)
    assert chosen.call_args.args == (torch.device("cuda", taken),) and joined.call_args.args == ("nccl",)


def test_the_source_names_the_device_of_each_new_tensor_and_calls_the_portable_decompositions():
    """Runs reach only some branches. A tensor with no device named goes to the user's default one."""
    factories = "empty zeros ones full eye arange linspace logspace rand randn randint randperm tensor as_tensor"
    factories = {f"torch.{name}" for name in f"{factories} triu_indices sparse_coo_tensor sparse_csr_tensor".split()}
    decompositions = {"eigh", "eigvalsh", "matrix_exp", "svd", "svdvals", "qr", "pinv"}
    faults, suspects = [], {name.removeprefix("torch.") for name in factories} | decompositions
    for path in Path(torchlr.__file__).parent.rglob("*.py"):
        portable = path.name == "_decompositions.py" or path.parent.name in ("estimators", "testing")  # On the CPU.
        for call in (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Call)):
            name = ast.unparse(call.func) if getattr(call.func, "attr", "") in suspects else ""
            if name in factories and not {"device", None} & {keyword.arg for keyword in call.keywords}:
                faults.append(f"{path.name}:{call.lineno} needs device=")
            if name.removeprefix("torch.linalg.") in decompositions and not portable:
                faults.append(f"{path.name}:{call.lineno} needs the function of torchlr.linalg")
    assert faults == []
