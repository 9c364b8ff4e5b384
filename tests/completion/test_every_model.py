"""Matrix, tensor and distance models are used alike."""

import copy
import pickle
from pathlib import Path

import pytest
import torch

import torchlr
from tests.catalogue import normal, relative_error
from tests.completion.test_order import sensors
from tests.simulated_device import DEVICE, simulated_device
from tests.test_released import TRIPLES, distances

STORED = Path(__file__).parents[1] / "stored"
MODELS = {
    "matrix": (lambda: torchlr.complete(TRIPLES), (["u3", "u4"], [4, 2])),
    "tucker": (lambda: torchlr.complete_tensor(normal(4, 3, 3), 2), ([1, 3], [2, 0], [0, 1])),
    "series": (lambda: torchlr.complete(sensors(80, 3)[0], order="rows"), (["2024-01-02", "2024-01-05"], ["s0", "s2"])),
    "features": (lambda: torchlr.complete(TRIPLES, col_features=normal(40, 2)), (["u3", "u4"], [4, 39])),
    "ordered tucker": (lambda: torchlr.complete_tensor(normal(4, 3, 9), 2, order=2), ([1, 3], [2, 0], [0, 1])),
    "distances": (distances, (["p1", "p2"], ["p4", "p0"])),
}


@pytest.fixture(params=MODELS, scope="module")
def kind(request):
    make, where = MODELS[request.param]
    return make(), where


def test_a_file_a_pickle_and_a_copy_hold_the_whole_model(kind, tmp_path):
    model, where = kind
    model.save(tmp_path / "model")
    for twin in (torchlr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert type(twin) is type(model) and twin.result == model.result and twin.result.phases
        assert torch.equal(twin.predict(*where), model.predict(*where)) and torch.equal(twin.dense(), model.dense())


def test_a_model_moves_to_another_dtype_or_device(kind):
    model, where = kind
    single = model.to(torch.float32)
    assert single.predict(*where).dtype == torch.float32 and model.predict(*where).dtype == torch.float64
    assert relative_error(single.dense(), model.dense()) < 1e-5
    with simulated_device():
        moved = model.to(DEVICE).predict(*where)
        assert moved.device.type == DEVICE.type and relative_error(moved.cpu(), model.predict(*where)) < 1e-12
    with pytest.raises(ValueError, match="dtype must be"):
        model.to(torch.int64)


def test_a_dtype_that_cannot_hold_a_model_is_refused():
    with pytest.raises(ValueError, match="must be finite"):
        torchlr.complete(1e60 * normal(6, 5)).to(torch.float32)


def test_a_pickle_keeps_a_users_own_attributes():
    model = torchlr.complete(TRIPLES)
    model.title = "films"
    assert pickle.loads(pickle.dumps(model)).title == "films"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("matrix", [-0.150267531, 0.124814892]),
        ("tucker", [0.089504308, -0.032886833]),
        ("distances", [3.074579352, 8.114740105]),
    ],
)
def test_files_of_format_2_open(name, expected):
    model = torchlr.load(STORED / f"{name}-2.safetensors")
    assert model.predict(*MODELS[name][1]).tolist() == pytest.approx(expected) and model.result.phases
