"""Each format's fine-tunes open with the same outputs, and their optimizers go on.

`python tests/nn/test_formats.py N` writes the sample of format N with whichever torchlr it imports. Never rewrite one.
"""

import copy
import io
import pickle
import sys
import tempfile
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

import torchlr

STORED = Path(__file__).parents[1] / "stored"
IDS = torch.arange(11)


class Network(nn.Module):
    """It reads the weight of `mixer`, which formats 1 and 2 did not allow for."""

    def __init__(self):
        super().__init__()
        self.table, self.hidden, self.mixer = nn.Embedding(11, 8), nn.Linear(8, 8), nn.Linear(8, 8)
        self.head = nn.Linear(8, 11)
        self.head.weight = self.table.weight
        for place, parameter in enumerate(self.parameters()):
            parameter.data = torch.arange(parameter.numel()).add(place).square().sin().view_as(parameter) / 3

    def forward(self, ids):
        return self.head(self.hidden(self.table(ids)).tanh() @ self.mixer.weight)


def compressed(format):
    torchlr.nn.compress(model := Network(), 3, targets=["table", "head", "hidden", *["mixer"] * (format > 2)])
    return model


def adapted(format):
    return torchlr.nn.add_adapters(Network(), ["table", "hidden", *["mixer"] * (format > 2)], 2, alpha=5)


def advance(model, optimizer):
    for _ in range(2):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(IDS), IDS.roll(1)).backward()
        optimizer.step()
    return model(IDS).detach()


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        return Network if name == "Network" else super().find_class(module, name)


@pytest.fixture(params=[1, 2, 3, 4, 5])
def format(request):
    return request.param


def sample(format, name):
    return torch.load(STORED / f"fine-tunes-{format}.pt")[name]


@pytest.mark.filterwarnings("ignore:the truncation")
@pytest.mark.parametrize("make", [compressed, adapted])
def test_state_dicts_and_pickles_go_on(format, make, tmp_path):
    saved, model = sample(format, make.__name__), make(format)
    optimizer = torchlr.optim.RAdamW(model.parameters(), 0.02)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    for each, its in ((model, optimizer), Unpickler(io.BytesIO(saved["pickle"].numpy().tobytes())).load()):
        torch.testing.assert_close(each(IDS), saved["output"])
        torch.testing.assert_close(copy.deepcopy(each)(IDS), saved["output"])
        torch.testing.assert_close(advance(each, its), saved["later"], rtol=1e-3, atol=1e-4)
        x = torch.eye(8)
        torch.testing.assert_close(x @ each.hidden.weight.T + each.hidden.bias, each.hidden(x))
    if make is compressed or format > 2:  # Earlier formats did not store the scale.
        torch.save(saved["model"], tmp_path / "state.pt")
        torch.testing.assert_close(torchlr.nn.load(Network(), tmp_path / "state.pt")(IDS), saved["output"])


def test_adapter_folders_open(format, tmp_path):
    for name, contents in sample(format, "adapted")["folder"].items():
        (tmp_path / name).write_bytes(contents.numpy().tobytes())
    torch.testing.assert_close(torchlr.nn.load_adapters(Network(), tmp_path)(IDS), sample(format, "adapted")["output"])


@pytest.mark.filterwarnings("ignore")
def test_a_distributed_checkpoint_with_the_old_keys_opens_once_it_is_converted(tmp_path):
    saved = sample(4, "compressed")
    torch.distributed.checkpoint.save(saved["model"], checkpoint_id=tmp_path / "sharded")
    dcp_to_torch_save(tmp_path / "sharded", tmp_path / "whole.pt")
    (model := compressed(4)).load_state_dict(torch.load(tmp_path / "whole.pt"))
    torch.testing.assert_close(model(IDS), saved["output"])


if __name__ == "__main__":

    def as_tensor(data):
        return torch.frombuffer(bytearray(data), dtype=torch.uint8)

    torch.manual_seed(0)
    contents = {}
    for make in (compressed, adapted):
        model = make(int(sys.argv[1]))
        output = advance(model, optimizer := torchlr.optim.RAdamW(model.parameters(), 0.02))
        saved = copy.deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict(), "output": output})
        saved["pickle"] = as_tensor(pickle.dumps((model, optimizer)))
        if make is adapted:
            with tempfile.TemporaryDirectory() as folder:
                torchlr.nn.save_adapters(model, folder)
                saved["folder"] = {path.name: as_tensor(path.read_bytes()) for path in Path(folder).iterdir()}
        contents[make.__name__] = {**saved, "later": advance(model, optimizer)}
    with open(STORED / f"fine-tunes-{sys.argv[1]}.pt", "xb") as file:
        torch.save(contents, file)
