import copy
from pathlib import Path

import pytest
import torch

from torchlr import nn

torch.manual_seed(0)
BASE = torch.nn.Sequential(torch.nn.Linear(12, 10, bias=False)).double()


def update(model):
    with torch.no_grad():
        return (model(torch.eye(12).double()) - BASE(torch.eye(12).double())).mT


def saved(folder, rank):
    nn.add_adapters(model := copy.deepcopy(BASE), "0", rank)
    for parameter in (one for one in model.parameters() if one.requires_grad):
        parameter.data.normal_()
    nn.save_adapters(model, folder)
    return update(model)


def opened(folder):
    nn.load_adapters(model := copy.deepcopy(BASE), folder)
    return update(model)


def truncated(matrix, rank):
    U, s, Vh = torch.linalg.svd(matrix)
    return U[:, :rank] * s[:rank] @ Vh[:rank]


def test_adapters_are_resized_and_combined_as_by_a_dense_svd(run):
    first, second = saved("a", 4), saved("b", 3)
    assert run("resize-adapters a --rank 2 -o small")[0] == "small: adapters of rank 2\n"
    torch.testing.assert_close(opened("small"), truncated(first, 2))
    assert "rank 7" in run("combine-adapters a b -o mean")[0]
    torch.testing.assert_close(opened("mean"), (first + second) / 2)
    run("combine-adapters a b --weights 2,-1 --rank 3 -o both")
    torch.testing.assert_close(opened("both"), truncated(2 * first - second, 3))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("resize-adapters a -o out", "either rank or energy"),
        ("resize-adapters a --energy 0.5 -o a/", "also an input"),
        ("combine-adapters a absent -o out", "absent"),
        ("combine-adapters a a --weights 1 -o out", "each of the 2 sources"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(run, command, message):
    before = saved("a", 4)
    err = run(command, 1)[1]
    assert message in err and err.count("\n") == 1 and not Path("out").exists()
    torch.testing.assert_close(opened("a"), before)
