"""Matrix completion by hand: a manifold parameter, a closure, and then trust regions to finish."""

import torch

from torchlr import ManifoldParameter, datasets, geometry, optim


def main() -> float:
    problem = datasets.low_rank_matrix(300, 200, rank=5, oversampling=5)
    observations = problem.train
    space = geometry.TwoFactor(300, 200, rank=5)
    W = ManifoldParameter(space.random(torch.Generator().manual_seed(1), torch.float64), geometry=space)
    optimizer = optim.RCG([W])

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = observations.squared_error(*W.factors())
        loss.backward()
        return loss

    for iteration in range(10):
        print(f"{iteration:2}  loss {optimizer.step(closure).item():.3e}")

    result = optim.minimize(lambda: observations.squared_error(*W.factors()), [W], method="rtr", tol=1e-10)
    error = ((W.dense() - problem.G @ problem.H.T).norm() / W.dense().norm()).item()
    print(f"{result.status.advice} {result.iterations} more iterations left a relative error of {error:.1e}.")
    return error


if __name__ == "__main__":
    main()
