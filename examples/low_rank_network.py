"""Train a network of low-rank layers from scratch, and let a scheduler choose their ranks.

The data is scikit-learn's copy of the UCI digits (Alpaydin and Kaynak).
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchlr


def main() -> dict[str, float]:
    torch.manual_seed(0)
    digits = load_digits()
    X, y = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
    train, test = torch.randperm(len(X)).split(1400)

    model = nn.Sequential(
        torchlr.nn.LowRankLinear(64, 128, rank=16),  # in place of nn.Linear
        nn.ReLU(),
        torchlr.nn.LowRankLinear(128, 128, rank=16),
        nn.ReLU(),
        nn.Linear(128, 10),
    )
    optimizer = torchlr.optim.RAdamW(model.parameters(), lr=0.01)  # in place of AdamW
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    ranks = torchlr.nn.RankScheduler(model, optimizer, budget=4500, every=50, ramp=150, until=200)

    for _ in range(400):
        batch = train[torch.randint(len(train), (64,))]
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
        optimizer.step()
        schedule.step()
        ranks.step()

    accuracy = (model(X[test]).argmax(1) == y[test]).float().mean().item()
    print(f"ranks {model[0].rank} and {model[2].rank}, {ranks.size} numbers in the factors")
    print(f"test accuracy {accuracy:.1%}")
    return {"accuracy": accuracy, "size": ranks.size}


if __name__ == "__main__":
    main()
