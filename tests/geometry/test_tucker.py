"""What is particular to the Tucker geometry, against dense tensors."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian, jvp, vjp

from tests.catalogue import generator, normal, over, relative_error, smooth_cost
from torchlr import geometry as g

SPACES = [g.Tucker((6, 5, 4), (3, 4, 2), metric) for metric in ("tuned", "embedded")]
EMBEDDED = SPACES[1]


def velocity(space, x, u):
    return jvp(space.dense, x, u)[1]


def descend(space, x, step=1e-3):
    return space.retract(x, -step * space.gradient(x, vjp(smooth_cost(space), x)[1]))


@pytest.fixture
def x():
    return EMBEDDED.random(generator(), torch.float64)


def test_dense_is_the_multilinear_product(x):
    assert relative_error(EMBEDDED.dense(x), torch.einsum("abc,ia,jb,kc->ijk", *EMBEDDED.factors(x))) < 1e-14


def test_embedded_metric_and_retraction_are_those_of_the_whole_tensor(x):
    u = EMBEDDED.project(x, normal(*x.shape, seed=1))
    moved = velocity(EMBEDDED, x, u)
    assert float(EMBEDDED.norm(x, u)) == pytest.approx(float(moved.norm()))
    truncated = EMBEDDED.from_dense(EMBEDDED.dense(x) + moved)
    assert relative_error(EMBEDDED.dense(EMBEDDED.retract(x, u)), EMBEDDED.dense(truncated)) < 1e-12


def test_embedded_transport_is_the_orthogonal_projection(x):
    u, y = EMBEDDED.project(x, normal(*x.shape, seed=1)), EMBEDDED.random(generator(2), torch.float64)
    tangents = torch.linalg.svd(jacobian(lambda z: EMBEDDED.dense(z).flatten(), y)).U[:, : EMBEDDED.dim]
    expected = tangents @ (tangents.T @ velocity(EMBEDDED, x, u).flatten())
    assert relative_error(velocity(EMBEDDED, y, EMBEDDED.transport(x, y, u)).flatten(), expected) < 1e-12


@over(SPACES)
def test_a_step_does_not_depend_on_the_representative(space, x):
    core, *frames = space.factors(x)
    turns = [torch.linalg.qr(normal(rank, rank, seed=rank)).Q for rank in space.ranks]
    twin = space.pack(torch.einsum("abc,ai,bj,ck->ijk", core, *turns), *map(torch.matmul, frames, turns))
    assert relative_error(space.dense(descend(space, twin)), space.dense(descend(space, x))) < 1e-12


def test_order_two_is_the_three_factor_geometry():
    tucker, matrix = g.Tucker((7, 5), 3), g.ThreeFactor(7, 5, 3)
    X = normal(7, 5)
    steps = [space.dense(descend(space, space.from_dense(X))) for space in (tucker, matrix)]
    assert relative_error(*steps) < 1e-12


@given(sizes=st.lists(st.integers(1, 4), min_size=2, max_size=5), rank=st.integers(1, 4))
def test_any_order_truncates_quasi_optimally_and_descends(sizes, rank):
    X = normal(*sizes, seed=3)
    ranks = [min(rank, size) for size in sizes]
    ranks = [min(rank, torch.Size(ranks).numel() // rank) for rank in ranks]
    tails = [torch.linalg.svdvals(X.movedim(k, 0).flatten(1))[rank:] for k, rank in enumerate(ranks)]
    for metric in ("tuned", "embedded"):
        space = g.Tucker(sizes, ranks, metric)
        x = space.from_dense(X)
        assert (space.dense(x) - X).norm() <= torch.cat(tails).norm() + 1e-12
        assert smooth_cost(space)(descend(space, x, 1e-4)) < smooth_cost(space)(x)


@over(SPACES)
@pytest.mark.parametrize("scales", [(1, 1e-6, 1e-12), (1, 1, 0), (0, 0, 0)])
def test_tiny_and_zero_components_stay_finite(space, x, scales):
    core, *frames = space.factors(x)
    x = space.pack(core * torch.tensor(scales).view(3, 1, 1), *frames)
    grad = space.gradient(x, vjp(smooth_cost(space), x)[1])
    assert space.project(x, grad).isfinite().all()
    assert space.contains(space.retract(x, -1e-3 * grad))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (((4, 5, 6), (2, 6, 3)), ValueError, "mode 1 is 6, above that mode's size, 5"),
        (((9, 9, 9), (2, 2, 5)), ValueError, "mode 2 is 5, above the product of the other ranks, 4"),
        (((4, 5, 6), (2, 2)), ValueError, "each of the 3 modes"),
        (((4, 5, 6), (2, 0, 2)), ValueError, "rank of mode 1 must be at least 1"),
        (((4, 5, 6), 1.5), TypeError, "must be an integer"),
        (((4,), 1), ValueError, "at least two modes"),
        (((4, 5, 6), 2, "natural"), ValueError, "unknown metric"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        g.Tucker(*arguments)
