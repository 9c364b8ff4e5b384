"""A recommender as a module of your own, with the table of ratings as one point, trained on minibatches.

The ratings are synthetic: rank 5, plus noise of standard deviation 0.3, with a tenth of them observed.
For ratings that fit in memory `torchlr.complete` needs no tuning; write a module when the model is your own.
"""

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchlr


class Recommender(nn.Module):
    def __init__(self, users: int, items: int, rank: int) -> None:
        super().__init__()
        space = torchlr.geometry.TwoFactor(users, items, rank)
        self.table = torchlr.ManifoldParameter(0.1 * space.random(), space)
        self.mean = nn.Parameter(torch.tensor(3.0))

    def forward(self, users: Tensor, items: Tensor) -> Tensor:
        G, H = self.table.factors()
        return self.mean + (G[users] * H[items]).sum(-1)


def main() -> dict[str, float]:
    torch.manual_seed(0)
    truth = 3.5 + 0.4 * torch.randn(800, 5) @ torch.randn(5, 500)
    seen = torch.randperm(truth.numel())[: truth.numel() // 10]
    users, items = seen // 500, seen % 500
    ratings = TensorDataset(users, items, truth[users, items] + 0.3 * torch.randn(len(seen)))
    test, train = ratings[:4000], TensorDataset(*ratings[4000:])

    model = Recommender(800, 500, rank=5)
    optimizer = torchlr.optim.RAdamW(model.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12)
    for _ in range(12):
        for users, items, values in DataLoader(train, sampler=torch.randperm(len(train)).split(1000), batch_size=None):
            optimizer.zero_grad()
            nn.functional.mse_loss(model(users, items), values).backward()
            optimizer.step()
        schedule.step()

    error = nn.functional.mse_loss(model(*test[:2]), test[2]).sqrt().item()
    print(f"test RMSE {error:.3f}, against {test[2].std():.3f} for the mean and 0.3 for the truth")
    return {"error": error}


if __name__ == "__main__":
    main()
