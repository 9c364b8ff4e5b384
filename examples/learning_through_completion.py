"""A network that learns through a completion, saved as learning_through_completion.png. Needs matplotlib.

Sensors read matrices of rank two through an unknown curve, so what they report is not of low rank. A layer before the
completion learns to undo the curve, and one after it to redo it. Both see only the error on entries that were hidden.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchlr


def readings(count: int) -> tuple[Tensor, Tensor]:
    """Matrices with 40% gaps, and the whole ones."""
    whole = (torch.randn(count, 24, 2) @ torch.randn(count, 2, 20)).mul(2).asinh()
    return whole.masked_fill(torch.rand_like(whole) < 0.4, torch.nan), whole


class Curve(nn.Module):
    """A learned function of each entry, which starts as the identity and leaves gaps as they are."""

    def __init__(self) -> None:
        super().__init__()
        self.bends, self.slopes = torch.linspace(-6, 6, 25), nn.Parameter(torch.zeros(25))

    def forward(self, X: Tensor) -> Tensor:
        x = X.nan_to_num()  # A NaN times a zero gradient would still be NaN.
        hinges = (x.unsqueeze(-1) - self.bends).mul(self.bends.sign()).relu()
        return (x + hinges @ self.slopes).masked_fill(X.isnan(), torch.nan)


def train(first_learns: bool, steps: int, test: tuple[Tensor, Tensor]) -> tuple[nn.Sequential, list[float]]:
    def error(gappy: Tensor, whole: Tensor) -> Tensor:
        return (network(gappy) - whole)[gappy.isnan()].square().mean().sqrt()

    network = nn.Sequential(Curve().requires_grad_(first_learns), torchlr.nn.Completion(2, 0.1), Curve())
    optimizer, errors = torch.optim.Adam(network.parameters(), 0.02), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps + 1):
        if step % 10 == 0:
            with torch.no_grad():
                errors.append(error(*test).item())
        optimizer.zero_grad()
        error(*readings(4)).backward()
        optimizer.step()
        schedule.step()
    return network, errors


def main(steps: int = 150) -> tuple[float, float]:
    torch.manual_seed(0)
    test = readings(16)
    (network, errors), (_, without) = train(True, steps, test), train(False, steps, test)
    print(f"error {errors[0]:.3f} at first, {errors[-1]:.3f} at last, {without[-1]:.3f} by the last layer alone")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    left.plot(range(0, steps + 1, 10), without, label="only the layer after it learns")
    left.plot(range(0, steps + 1, 10), errors, label="the layer before it learns too")
    left.set(xlabel="step", ylabel="error in new gaps", ylim=(0, None))
    reading = torch.linspace(-2.5, 2.5, 100)
    learned, truth = network[0](reading).detach(), reading.sinh()
    right.plot(reading, truth * (learned @ truth) / (truth @ truth), "k:", label="the sensors' inverse, scaled")
    right.plot(reading, learned, "C1", label="the first layer")
    right.set(xlabel="reading", ylabel="what is completed")
    left.legend(), right.legend()
    figure.savefig("learning_through_completion.png", dpi=80)
    plt.close(figure)
    return errors[-1], without[-1]


if __name__ == "__main__":
    main()
