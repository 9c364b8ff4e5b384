"""What earlier releases saved still loads, and training goes on from it.

`python -m tests.nn.test_stored` writes the sample of the present release. Never rewrite an older one.
"""

from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn

import torchlr
from tests.nn.zoo import GEOMETRIES, Everything, batch, loss_of
from torchlr import optim

STORED = Path(__file__).parents[1] / "stored"
OPTIMIZERS = {
    "RAdamW": partial(optim.RAdamW, lr=0.01, amsgrad=True),
    "RSGD": partial(optim.RSGD, lr=0.01, momentum=0.9),
    "RCG": optim.RCG,
    "RLBFGS": optim.RLBFGS,
    "RTR": optim.RTR,
}
MODELS = {
    **{geometry: partial(Everything, geometry=geometry) for geometry in GEOMETRIES[1:]},
    "adapted": lambda: torchlr.nn.add_adapters(nn.Sequential(nn.Embedding(11, 4), nn.Linear(4, 3)), None, 2),
}


def advance(model, optimizer, steps):
    def closure():
        optimizer.zero_grad()
        (loss := loss_of(model)).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return loss_of(model).item()


@pytest.fixture(params=sorted(STORED.glob("training-*.pt")), ids=lambda path: path.stem)
def sample(request):
    return torch.load(request.param)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_training_resumes(sample, name):
    model, saved = Everything().double(), sample[name]
    optimizer = OPTIMIZERS[name](model.parameters())
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert advance(model, optimizer, 1) == pytest.approx(saved["next loss"], rel=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_layers_compute_the_same(sample, name):
    model = MODELS[name]()
    model.load_state_dict(sample[name]["model"])
    torch.testing.assert_close(model(sample["input"]), sample[name]["output"])


def test_there_is_a_sample():
    assert any(STORED.glob("training-*.pt"))


if __name__ == "__main__":
    from copy import deepcopy

    torch.manual_seed(0)
    contents = {"input": batch(4)[0]}
    for name, make in OPTIMIZERS.items():
        model = Everything().double()
        advance(model, optimizer := make(model.parameters()), 2)
        contents[name] = deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
        contents[name]["next loss"] = advance(model, optimizer, 1)
    for name, make in MODELS.items():
        model = make()
        model(contents["input"]).sum().backward()
        optim.RAdamW(model.parameters(), 0.1).step()
        contents[name] = {"model": model.state_dict(), "output": model(contents["input"]).detach()}
    with open(STORED / f"training-{torchlr.__version__}.pt", "xb") as file:
        torch.save(contents, file)
