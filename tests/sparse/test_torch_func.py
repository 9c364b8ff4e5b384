import pytest
import torch

from torchlr import Observations

LOSSES = [Observations.squared_error, lambda data, G, H: (data.sample(G, H) - data.values).square().sum()]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_first_use_of_observations_may_be_under_torch_func(loss, dtype):
    data = Observations([1, 0], [0, 1], torch.tensor([2.0, 4.0]), (2, 2))
    G, H = torch.ones(2, 2, 1, dtype=dtype)
    for _ in range(2):
        assert torch.func.grad(lambda G: loss(data, G, H))(G).tolist() == [[-6], [-2]]
    assert loss(data, G, H) == 10
