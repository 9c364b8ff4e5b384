"""Optimizers, and gradients through a solution."""

import numpy as np
import torch

import torchlr
from torchlr import ManifoldParameter, geometry, optim

from .race import Draw, Race, path


@path("`minimize`, Grassmann", space=geometry.Grassmann, peer="Grassmann", dtype=torch.float64)
@path("`minimize`, Stiefel", space=geometry.Stiefel, peer="Stiefel", dtype=torch.float64)
@path("`minimize`, complex Grassmann", space=geometry.Grassmann, peer="ComplexGrassmann", dtype=torch.complex128)
def minimize(draw: Draw, space, peer: str, dtype: torch.dtype) -> Race:
    """The same torch cost, start and fall of the gradient: 1e-6, since Pymanopt's line search stalls near 1e-8."""
    import pymanopt

    n, p = draw.size(100, 0.5), int(draw.random.integers(3, 7))
    A, manifold, start = (
        torch.randn(n, n, dtype=dtype),
        getattr(pymanopt.manifolds, peer)(n, p),
        space(n, p).random(dtype=dtype),
    )
    A, weights = A + A.mH, torch.arange(p, 0.0, -1, dtype=torch.float64) ** (space is geometry.Stiefel)
    least = float(torch.linalg.eigvalsh(A)[:p] @ weights)

    def cost(X):
        return ((X.conj() * (A @ X)).real * weights).sum()

    def ours():
        X = ManifoldParameter(start.clone(), space(n, p))
        return optim.minimize(lambda: cost(X), [X], tol=1e-6).loss

    def theirs():
        problem = pymanopt.Problem(manifold, pymanopt.function.pytorch(manifold)(cost))
        first = manifold.norm(start.numpy(), problem.riemannian_gradient(start.numpy()))
        solver = pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=1e-6 * first)
        return solver.run(problem, initial_point=start.numpy()).cost

    return Race(ours, "Pymanopt", theirs, lambda loss: abs(loss / least - 1))


def stepping(optimizer):
    """Sixteen steps, since `RAdamW` decomposes only at some."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            parameter.grad = torch.randn_like(parameter)

    def steps():
        return [optimizer.step() for _ in range(16)]

    steps()
    return steps


@path("`RAdamW.step`, adapters", rule=optim.RAdamW)
@path("`RMuon.step`, adapters", rule=optim.RMuon, eigenvectors=0)
@path("`RMuon.step`, layers", rule=optim.RMuon)
@path("`RSGD.step`, adapters", rule=optim.RSGD)
def adapters(draw: Draw, rule, **group) -> Race:
    space = geometry.TwoFactor(draw.size(256, 0.5), draw.size(256, 0.5), 8)
    points = [ManifoldParameter(space.random() / 10, space) for _ in range(draw.size(100, 0.5))]
    plain = [torch.nn.Parameter(factor.detach().clone()) for point in points for factor in point.factors()]
    ours, peer = rule([{"params": points, **group}], 1e-4), torch.optim.SGD if rule is optim.RSGD else torch.optim.AdamW
    return Race(stepping(ours), f"fused {peer.__name__}", stepping(peer(plain, 1e-4, fused=True)))


@path("`RAdamW.step`, unit vectors", space=geometry.Sphere(64), peer="Sphere", count=2000)
@path("`RAdamW.step`, frames", space=geometry.Stiefel(64, 16), peer="EuclideanStiefel", count=144)
def batches(draw: Draw, space, peer: str, count: int) -> Race:
    import geoopt

    x = (batch := geometry.Batch(space, draw.size(count))).random()
    theirs = geoopt.optim.RiemannianAdam([geoopt.ManifoldParameter(x.clone(), manifold=getattr(geoopt, peer)())], 1e-3)
    return Race(stepping(optim.RAdamW([ManifoldParameter(x, batch)], 1e-3)), "geoopt", stepping(theirs))


@path("`nn.Completion`, forward and backward")
def layer(draw: Draw) -> Race:
    """In float32. The peer gets the fewest sweeps, of those that grow by half, that make its gradient as accurate."""
    (n, m), rank, ridge = (draw.size(20, 0), draw.size(20, 0)), 3, 0.1
    full = np.stack([draw.low_rank(n, m, rank) for _ in range(draw.size(16))])
    given, target = torch.from_numpy(draw.with_gaps(full, 0.4)), torch.from_numpy(full).float()

    def unrolled(X, sweeps):
        known, X = ~X.isnan(), X.nan_to_num()
        _, s, Vh = torch.linalg.svd(X.detach(), full_matrices=False)
        H = Vh[:, :rank].mT * s[:, None, :rank].sqrt()
        for _ in range(2 * sweeps):
            grams = (known.to(X) @ (H[..., None] * H[..., None, :]).flatten(-2)).unflatten(-1, (rank, rank))
            G, H, X, known = H, torch.linalg.solve(grams + ridge * torch.eye(rank), X @ H), X.mT, known.mT
        return X.where(known, G @ H.mT)

    def gradient(fill, *arguments, dtype=torch.float32):
        X = given.to(dtype, copy=True).requires_grad_()
        return lambda: torch.autograd.grad((fill(X, *arguments) - target).square().sum(), X)[0]

    def error(found):
        return float((found - exact).norm() / exact.norm())

    completion, sweeps = torchlr.nn.Completion(rank, ridge), 20
    exact, ours = gradient(completion, dtype=torch.float64)(), gradient(completion)
    while sweeps < 600 and error(gradient(unrolled, sweeps)()) > error(ours()):
        sweeps += sweeps // 2
    return Race(ours, "unrolled sweeps", gradient(unrolled, sweeps), error)
