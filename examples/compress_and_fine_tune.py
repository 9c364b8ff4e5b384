"""Compress a trained convolutional network, then win back its accuracy by fine-tuning.

The data is scikit-learn's copy of the UCI digits (Alpaydin and Kaynak).
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchlr


def main() -> dict[str, float]:
    torch.manual_seed(0)
    digits = load_digits()
    X, y = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1), torch.tensor(digits.target)
    train, test = torch.randperm(len(X)).split(1400)
    features = nn.Sequential(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Flatten())
    model = nn.Sequential(*features, nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 10))

    def fit(optimizer: torch.optim.Optimizer, steps: int) -> None:
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            batch = train[torch.randint(len(train), (64,))]
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
            optimizer.step()
            schedule.step()

    def accuracy() -> float:
        return (model(X[test]).argmax(1) == y[test]).float().mean().item()

    fit(torch.optim.AdamW(model.parameters(), lr=0.01), 200)
    outcome = {"dense": accuracy()}

    report = torchlr.nn.compress(model, rank=6, targets=["2", "5"])
    outcome["compressed"] = accuracy()

    fit(torchlr.optim.RAdamW(model.parameters(), lr=0.005), 150)
    outcome["fine-tuned"] = accuracy()

    print(report, *(f"{stage:>10}: test accuracy {value:.1%}" for stage, value in outcome.items()), sep="\n")
    return {**outcome, "size": report.parameters_after / report.parameters_before}


if __name__ == "__main__":
    main()
