import pytest
import torch

import torchlr
from torchlr import solvers

MATRIX = torch.arange(1.0, 7).outer(torch.arange(1.0, 6)).masked_fill(torch.eye(6, 5, dtype=torch.bool), torch.nan)
ROWS, COLS = MATRIX.isfinite().nonzero().T
ENTRY_POINTS = {
    "dense": lambda scale: torchlr.complete(scale * MATRIX, 1),
    "sparse": lambda scale: torchlr.complete((scale * MATRIX.nan_to_num()).to_sparse(), 1),
    "values": lambda scale: torchlr.Observations(ROWS, COLS, scale * MATRIX[ROWS, COLS]),
    "weights": lambda scale: torchlr.Observations(ROWS, COLS, MATRIX[ROWS, COLS], weights=scale.expand(len(ROWS))),
    "distances": lambda scale: torchlr.complete_distances([0, 1, 2], [1, 2, 0], scale.expand(3)).points,
    "penalty": lambda scale: solvers.trace_norm(solvers.CompletionLoss(MATRIX), scale).dense(),
    "regression": lambda scale: solvers.RegressionLoss(scale * torch.eye(6), torch.eye(6, 5)),
    "lyapunov": lambda scale: solvers.lyapunov(scale * torch.eye(6), torch.ones(6)).dense(),
    "sparse lyapunov": lambda scale: solvers.lyapunov((scale * torch.eye(6)).to_sparse(), torch.ones(6)).dense(),
    "sylvester": lambda scale: solvers.sylvester(torch.eye(6), torch.eye(5), scale * torch.ones(6, 5)).dense(),
    "tensor": lambda scale: torchlr.complete_tensor(scale * MATRIX, 1),
    "listed tensor": lambda scale: torchlr.complete_tensor(((ROWS, COLS), scale * MATRIX[ROWS, COLS], (6, 5)), 1),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_data_in_a_graph_is_refused_while_gradients_are_enabled(name):
    scale = torch.ones((), requires_grad=True)
    with pytest.raises(ValueError, match=r"requires one: detach\(\).*nn\.Completion"):
        ENTRY_POINTS[name](scale)
    with torch.no_grad():
        assert ENTRY_POINTS[name](scale).shape in [(6, 5), (6, 6), (3, 2)]
