"""What a release offered still works: its signatures, and the objects that users pickled or saved whole.

`python -m tests.test_released VERSION` writes the samples of a new format version. Never rewrite an older one.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchlr
from tests.catalogue import GEOMETRIES as SPACES
from tests.catalogue import generator, normal
from tests.nn.zoo import GEOMETRIES, Everything, batch, on_their_manifolds
from torchlr import estimators, optim, solvers
from torchlr.io._formats import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"
ROOMS = "", ".completion", ".datasets", ".estimators", ".geometry", ".io", ".nn", ".optim", ".solvers", ".sparse"

PROBLEM = torchlr.datasets.low_rank_matrix(12, 10, 1, 4, noise=0.1, test_size=10)
TRIPLES = [f"u{row}" for row in PROBLEM.train.rows.tolist()], 2 * PROBLEM.train.cols, PROBLEM.train.values
X, Y = normal(24, 4).numpy(), normal(24, 3, seed=1).numpy()
TABLE = np.where(normal(24, 4, seed=2) > 1, np.nan, (X[:, :1] + 0.1 * X) * [1, 10, 100, 1000])
WALKS = (normal(60, 1).cumsum(0) + 0.3 * normal(60, 3, seed=1).cumsum(0)).masked_fill(normal(60, 3, seed=2) > 1, np.nan)
FEATURES = normal(21, 2, seed=3)
STIFFNESS = np.diag(np.arange(1.0, 7))


def ask_matrix(model):
    wider = model.fold_in((["new"], [2], [1.0]))
    return [*model.predict(["u3"], [4], return_std=True), *model.recommend("u3", 1), wider.predict("new", 6)]


def used(model):
    """A model that has answered once, and so holds its caches."""
    ask_matrix(model)
    return model


def ask_series(model):
    longer = model.fold_in(([60], [1], [2.0]))
    return [*model.predict([7, 63], 1, return_std=True), longer.predict(61, 1)]


def ask_recommender(model):
    """Scores and not ids, since processors may break a tie differently."""
    wider = model.fold_in((["new"], [2]))
    return [model.recommend("u3", 2)[1], model.recommend_for([2, 4], 2)[1], wider.predict("new", 6)]


def on_torch_sparse():
    with torchlr.sparse.use_backend("torch"):
        return used(torchlr.complete(TRIPLES))


def distances():
    rows, cols = torch.triu_indices(6, 6, 1)
    squared = (normal(6, 2)[rows] - normal(6, 2)[cols]).square().sum(1)
    return torchlr.complete_distances(*([f"p{end}" for end in ends.tolist()] for ends in (rows, cols)), squared)


def ask_path(path):
    return [path.best.predict(["u3"], [4]), solvers.trace_norm(path.best._loss, 0.3, init=path.best).objective]


# For each kind of object: how to make it, and what it must still answer.
OBJECTS = {
    "learned": (lambda: torchlr.complete(TRIPLES), ask_matrix),
    "used": (lambda: used(torchlr.complete(TRIPLES, 1, regularization=0.1)), ask_matrix),
    "torch.sparse": (on_torch_sparse, ask_matrix),
    "rows in their own units": (lambda: torchlr.complete(TABLE.T), lambda m: m.predict(3, range(24), True)),
    "weights": (
        lambda: torchlr.complete(torchlr.Observations(*TRIPLES, weights=1 + TRIPLES[1]), 1, regularization=0),
        ask_matrix,
    ),
    "tensor": (lambda: torchlr.complete_tensor(normal(4, 3, 3), 2, max_iter=3), lambda m: [m.predict(1, 2, 0)]),
    "distances": (distances, lambda m: [m.predict(["p1"], ["p4"]), m.residual, m.dim]),
    "series": (lambda: torchlr.complete(WALKS, order="rows"), ask_series),
    "ordered tensor": (
        lambda: torchlr.complete_tensor(WALKS[..., None] + 0.1 * normal(60, 3, 2), 1, order=0),
        lambda m: m.predict(range(9), 2, 0, return_std=True),
    ),
    "features": (
        lambda: torchlr.complete(TRIPLES, col_features=FEATURES),
        lambda m: [*ask_matrix(m), *m.predict("u3", 5, return_std=True)],
    ),
    "recommender": (lambda: torchlr.recommender(TRIPLES[:2]), ask_recommender),
    "ordered imputer": (lambda: estimators.LowRankImputer(order="rows").fit(WALKS), lambda e: [e.transform(WALKS)]),
    "problem": (lambda: PROBLEM, lambda p: [p.train.squared_error(p.G, p.H), p.test.sample(p.G, p.H)]),
    "path": (lambda: solvers.trace_norm_path(solvers.CompletionLoss(TRIPLES), [2, 1], validation=TRIPLES), ask_path),
    "regression": (lambda: solvers.trace_norm(solvers.RegressionLoss(X, Y), 1.0), lambda s: [s.predict(X)]),
    "smooth": (lambda: solvers.trace_norm(solvers.SmoothLoss(torch.norm, (2, 2)), 9.0), lambda s: [s.dense()]),
    "eigenspace": (lambda: solvers.eigenspace(STIFFNESS, 2), lambda s: [s.values, s.converged]),
    "singular": (lambda: solvers.singular_subspaces(X, 2), lambda s: [s.values, s.converged]),
    "lyapunov": (lambda: solvers.lyapunov(STIFFNESS, np.ones(6)), lambda s: [s.dense()]),
    "sylvester": (lambda: solvers.sylvester(STIFFNESS, STIFFNESS, np.ones((6, 6))), lambda s: [s.dense()]),
    "imputer": (lambda: estimators.LowRankImputer().fit(TABLE), lambda e: [e.transform(TABLE[::-1])]),
    "skewed imputer": (
        lambda: estimators.LowRankImputer().fit(np.exp(TABLE / [0.5, 5, 50, 500])),
        lambda e: [e.transform(np.exp(TABLE[::-1] / [0.5, 5, 50, 500]))],
    ),
    "counts": (lambda: torchlr.complete((*TRIPLES[:2], TRIPLES[2].exp().round()), likelihood="poisson"), ask_matrix),
    "metric": (lambda: estimators.MetricLearner(2).fit(X, Y[:, 0] > 0), lambda e: [e.transform(X)]),
    "kernel": (lambda: estimators.KernelLearner(2, max_iter=99).fit(X), lambda e: [e.kernel_]),
    "reduced rank": (lambda: estimators.ReducedRankRegressor(2).fit(X, Y), lambda e: [e.predict(X)]),
    "bilinear": (lambda: estimators.BilinearRegressor(1).fit(X, Y[:, 0]), lambda e: [e.predict(X)]),
    "tracker": (lambda: estimators.SubspaceTracker().fit(TABLE), lambda e: [e.partial_fit(TABLE).transform(TABLE)]),
    "points": (
        lambda: [torchlr.ManifoldParameter(space.random(generator()), space) for space in SPACES],
        lambda points: [point.geometry.retract(point, 0 * point).abs() for point in points],
    ),
    "callbacks": (
        lambda: [optim.EarlyStopping(float, 2), optim.ProgressBar(3), optim.TensorBoard("runs")],
        lambda callbacks: [
            optim.minimize(x.norm, [x], callbacks=callbacks[:1]).iterations for x in [nn.Parameter(torch.zeros(1))]
        ],
    ),
}


# These also have a sample of their own file.
SAVED = "series", "ordered tensor", "features", "recommender", "counts"


def pickled():
    samples = {}
    for name, (make, ask) in OBJECTS.items():
        samples[name] = (
            (data := pickle.dumps(make())),
            [np.asarray(torch.as_tensor(a).detach()) for a in ask(pickle.loads(data))],
        )
    return samples


def networks():
    """Each kind of layer, adapters and a compressed model, with whatever trains them."""
    layers = [nn.ModuleDict(Everything(geometry=geometry).named_children()) for geometry in GEOMETRIES]
    adapted = torchlr.nn.add_adapters(nn.Sequential(nn.Embedding(11, 4), nn.Linear(4, 3)), None, 2, alpha=3)
    compressed = nn.Sequential(nn.Embedding(11, 8), nn.Linear(8, 9))
    report = torchlr.nn.compress(compressed, 2)
    model = nn.ModuleDict({"layers": nn.ModuleList(layers), "adapted": adapted, "compressed": compressed})
    optimizer = optim.RAdamW(model.parameters(), lr=0.1)
    others = [make(model.parameters()) for make in (optim.RCG, optim.RLBFGS, optim.RTR, lambda p: optim.RSGD(p, 0.1))]
    schedules = [torchlr.nn.RankScheduler(compressed, optimizer, 99), optim.AnnealedLR(optimizer, 10)]
    step(model, optimizer)
    return {"model": model, "optimizer": optimizer, "others": others, "schedules": schedules, "report": report}


def step(model, optimizer):
    """Train once, and return the loss before it."""
    ids = batch()[0]
    loss = model["adapted"](ids).square().mean() + model["compressed"](ids).square().mean()
    for layers in model["layers"]:
        hidden = layers["linear"](layers["conv"](layers["embedding"](ids).view(-1, 2, 2, 6)[..., :3]).flatten(1))
        turned = layers["orthogonal"](hidden)
        loss = loss + layers["distance"](layers["bilinear"](hidden, turned), turned).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    return loss.item()


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    """Every public name, with its parameters if it can be called."""
    names = {"torchlr.cli.main": parameters(importlib.import_module("torchlr.cli").main)}
    for room in (importlib.import_module(f"torchlr{room}") for room in ROOMS):
        for name in room.__all__:
            item, path = getattr(room, name), f"{room.__name__}.{name}"
            # These constructors are the library's own: their arguments are private types.
            internal = name in ("CompletionModel", "SeriesModel", "Recommender", "DistanceModel", "TraceNormSolution")
            names[path] = None if internal or isinstance(item, enum.EnumMeta) else parameters(item)
            own = [kind for kind in getattr(item, "__mro__", ()) if kind.__module__.startswith("torchlr")]
            members = {member for kind in own for member in (*vars(kind), *getattr(kind, "__annotations__", ()))}
            for member in sorted(m for m in members if not m.startswith(("_", "set_"))):
                if hasattr(item, member) or dataclasses.is_dataclass(item):
                    names[f"{path}.{member}"] = parameters(getattr(item, member, None))
    return names


def releases(pattern):
    return pytest.mark.parametrize("path", sorted(STORED.glob(pattern)), ids=lambda path: path.stem)


def test_the_first_release_has_its_samples():
    assert {"signatures-1.json", "pickles-1.pickle", "network-1.pt"} <= {path.name for path in STORED.iterdir()}


@releases("signatures-*.json")
def test_every_released_call_still_fits(path):
    """A name may gain parameters, if they have defaults and leave the positions of the others alone."""
    present = interface()
    for name, released in json.loads(path.read_text()).items():
        if name.startswith("torchlr.sparse.Observations"):
            continue  # No manual showed this second path to it.
        if name == "torchlr.nn.compress":  # The changelog has the step.
            released = [[p[0], p[1], "None" if p[0] == "geometry" else p[2]] for p in released]
        assert name in present
        if released is not None:
            now, positional = present[name], [p for p in released if p[1] != "KEYWORD_ONLY" and p[1] != "VAR_KEYWORD"]
            assert now[: len(positional)] == positional and all(p in now for p in released), name
            assert all(p[2] is not None or p[1].startswith("VAR") for p in now if p not in released), name


PICKLES = {path.stem.split("-")[1]: pickle.loads(path.read_bytes()) for path in sorted(STORED.glob("pickles-*"))}


def check_answers(name, item, expected):
    floor = 1e-4 if name == "recommender" else 1e-6  # It solves in float32.
    for answer, old in zip(OBJECTS[name][1](item), expected, strict=True):
        assert np.asarray(torch.as_tensor(answer).detach()) == pytest.approx(old, rel=1e-5, abs=floor)


@pytest.mark.parametrize(("version", "name"), [(version, name) for version in PICKLES for name in PICKLES[version]])
def test_pickled_objects_answer_as_they_did(version, name):
    data, expected = PICKLES[version][name]
    opened = pickle.loads(data)
    again = pickle.dumps(opened, 2)
    assert not re.search(rb"torchlr[\w.]*\._", again), "a new pickle names a private module"
    for copy in (pickle.loads(again), opened):
        check_answers(name, copy, expected)


def model_file(name, version):
    return STORED / f"{name.replace(' ', '-')}-{version}.safetensors"


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in PICKLES for name in SAVED if name in PICKLES[v]])
def test_saved_models_answer_as_they_did(version, name):
    check_answers(name, torchlr.load(model_file(name, version)), PICKLES[version][name][1])


def test_every_kind_has_a_sample_in_the_present_format():
    assert set(PICKLES[str(FORMAT_VERSION)]) == set(OBJECTS)


@releases("network-*.pt")
def test_a_network_saved_whole_goes_on_training(path):
    saved, losses = torch.load(path, weights_only=False)
    model, optimizer = saved["model"], saved["optimizer"]
    assert [step(model, optimizer) for _ in losses] == pytest.approx(losses, rel=1e-4)
    assert on_their_manifolds(model) and saved["report"]["1"].rank == 2 and saved["schedules"][0].size == 72
    assert not hasattr(torchlr.nn.merge_adapters(model["adapted"])[0], "adapter")


@pytest.mark.skipif(torch.__version__ < "2.6", reason="torch cannot trust a class under a second name")
def test_a_saved_point_opens_without_trusting_the_file():
    with torch.serialization.safe_globals([torchlr.ManifoldParameter, torchlr.geometry.TwoFactor]):
        assert torch.load(STORED / "point-1.pt", weights_only=True).geometry == torchlr.geometry.TwoFactor(4, 3, 2)


if __name__ == "__main__":
    torch.manual_seed(0)
    with open(STORED / f"signatures-{sys.argv[1]}.json", "x") as text:
        lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in interface().items())
        text.write("{\n" + ",\n".join(lines) + "\n}\n")
    with open(STORED / f"pickles-{sys.argv[1]}.pickle", "xb") as file:
        pickle.dump(samples := pickled(), file)
    for name in SAVED:
        pickle.loads(samples[name][0]).save(model_file(name, sys.argv[1]))
    twin = pickle.loads(pickle.dumps(whole := networks()))
    with open(STORED / f"network-{sys.argv[1]}.pt", "xb") as file:
        torch.save((whole, [step(twin["model"], twin["optimizer"]) for _ in range(2)]), file)
