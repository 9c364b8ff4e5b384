"""Near the edge of a manifold, steps stay finite and the Taylor checks still tell right from wrong."""

import pytest
import torch

from tests.catalogue import fixed_rank, generator, normal, over, relative_error
from torchlr import geometry as g


def nearly_singular(space, values):
    if isinstance(space, g.Tucker):
        A, B, C = (torch.linalg.qr(normal(3, 3, seed=mode)).Q for mode in range(3))
        core = torch.einsum("ai,bi,ci,i->abc", A, B, C, torch.tensor(values, dtype=torch.float64).clamp_min(1e-6))
        return space.pack(core, *space.factors(space.random(generator(), torch.float64))[1:])
    U, V = (torch.linalg.qr(normal(side, 3, seed=side)).Q for side in (6, 5))
    return space.from_svd(U, torch.tensor(values, dtype=torch.float64), V)


@over([*fixed_rank(6, 5, 3), g.Tucker((6, 5, 4), 3), g.Tucker((6, 5, 4), 3, "embedded")])
def test_the_hessian_check_passes_a_right_hessian_and_fails_a_wrong_one(space, monkeypatch):
    x, hessian = nearly_singular(space, [1, 1e-3, 1e-8]), g.Geometry.hessian
    assert g.check_hessian(space, lambda x: space.dense(x).sin().sum(), x) > 2.6
    monkeypatch.setattr(g.Geometry, "hessian", lambda self, x, egrad, ehess, u: hessian(self, x, egrad, 2 * ehess, u))
    assert g.check_hessian(space, lambda x: space.dense(x).sin().sum(), x) == pytest.approx(2, abs=0.2)


@over(fixed_rank(6, 5, 3))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_long_step_is_finite(space, dtype):
    x = nearly_singular(space, [1, 1e-6, 1e-12]).to(dtype)
    assert (
        space.retract(x, space.tangent(x, (normal(*x.shape) * torch.tensor([1e6, 1, 1e-6])).to(dtype))).isfinite().all()
    )


@over([g.SPD(3), g.SPD(3, "log_euclidean"), g.Positive(3)])
def test_an_exponential_step_is_exact_until_it_would_lose_all_digits(space):
    x = torch.ones(3, dtype=torch.float64) if isinstance(space, g.Positive) else torch.eye(3, dtype=torch.float64)
    assert relative_error(space.retract(x, 30 * x), x * torch.tensor(30.0).double().exp()) < 1e-12
    assert relative_error(space.retract(x, 1e9 * x), 2.0**52 * x) < 1e-12


@over([g.SPD(4), g.SPD(4, "log_euclidean")])
def test_transport_on_spd_takes_a_geodesics_velocity_to_its_velocity_there(space):
    x = space.random(generator(), torch.float64)
    u = space.tangent(x, normal(4, 4))
    velocity = (space.retract(x, (1 + 1e-5) * u) - space.retract(x, (1 - 1e-5) * u)) / 2e-5
    assert relative_error(space.transport(x, space.retract(x, u), u), velocity) < 1e-7
