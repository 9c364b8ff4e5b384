"""Every form of the data gives one answer, and bad input is named."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from tests.catalogue import normal, relative_error
from torchlr import Observations, complete, sparse
from torchlr.datasets import low_rank_matrix

DATA = low_rank_matrix(25, 20, 2, 4, noise=0.1).train
ROWS, COLS, VALUES = DATA.rows.numpy(), DATA.cols.numpy(), DATA.values.numpy().round(1)
DENSE = np.full(DATA.shape, np.nan)
DENSE[ROWS, COLS] = VALUES


def torch_sparse():
    return torch.sparse_coo_tensor(np.stack([ROWS, COLS]), VALUES, DATA.shape, check_invariants=True)


FORMS = {
    "reversed": lambda: (ROWS[::-1], COLS[::-1], VALUES[::-1]),
    "lists": lambda: (ROWS.tolist(), COLS.tolist(), VALUES.tolist()),
    "narrow and float ids": lambda: (ROWS.astype(np.uint8), COLS.astype(float), VALUES),
    "sparse labels": lambda: (ROWS * 10**12 - 5, COLS * 3, VALUES),
    "coo": lambda: scipy.sparse.coo_matrix((VALUES, (ROWS, COLS))),
    "csr": lambda: scipy.sparse.csr_array((VALUES, (ROWS, COLS))),
    "csc": lambda: scipy.sparse.csc_matrix((VALUES, (ROWS, COLS))),
    "torch coo": torch_sparse,
    "torch csr": lambda: torch_sparse().to_sparse_csr(),
    "torch csc": lambda: torch_sparse().to_sparse_csc(),
    "array": lambda: DENSE,
    "tensor": lambda: torch.from_numpy(DENSE),
    "masked": lambda: np.ma.array(np.nan_to_num(DENSE, nan=np.inf), mask=np.isnan(DENSE)),
    "long frame": lambda: pd.DataFrame({"user": ROWS, "item": COLS, "rating": VALUES}),
    "wide frame": lambda: pd.DataFrame(DENSE),
}


@pytest.fixture(scope="module")
def expected():
    return complete(Observations(ROWS, COLS, VALUES, DATA.shape), order=None).dense()


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
def test_forms_give_one_answer_and_are_left_alone(form, expected):
    assert (VALUES == 0).any()
    before = VALUES.copy(), DENSE.copy()
    assert relative_error(complete(FORMS[form](), order=None).dense(), expected) < 1e-12
    assert np.array_equal(VALUES, before[0]) and np.array_equal(DENSE, before[1], equal_nan=True)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (lambda: ([0, 1], [0], [1.0, 2]), ValueError, "same length"),
        (lambda: Observations([0, 2], [0, 1], [1, 2], (2, 2)), ValueError, "index 2, out of range"),
        (lambda: Observations([0, 1], [0, -1], [1, 2], (2, 2)), ValueError, "index -1, out of range"),
        (lambda: Observations([0.5], [0], [1], (2, 2)), TypeError, "whole numbers"),
        (lambda: Observations([0], [0], [1], (2, 2), [-1]), ValueError, "weights"),
        (lambda: Observations([0], [0], [1], (2, 2), [0]), ValueError, "all weights are zero"),
        (lambda: Observations([0], [0], [1], (10**13, 2)), ValueError, "GB of memory"),
        (lambda: ([0, 1], [0, 1], [1, np.nan]), ValueError, "entry 1 is nan"),
        (lambda: ([0, 1], [0, 1], [np.inf, 1]), ValueError, "entry 0 is inf"),
        (lambda: ([0, None], [0, 1], [1, 1]), ValueError, "missing id"),
        (lambda: ([0], [0], ["5"]), TypeError, "real numbers"),
        (lambda: Observations([0], [0], [1.0], weights=[1j]), TypeError, "real numbers"),
        (lambda: ([0], [0], [1e200]), ValueError, "too extreme"),
        (lambda: ([], [], []), ValueError, "no observations"),
        (lambda: np.full((2, 2), np.nan), ValueError, "no observations"),
        (lambda: np.array([[1, np.inf]]), ValueError, "infinite"),
        (lambda: np.ones(3), ValueError, "two-dimensional"),
        (lambda: {"a": 1}, TypeError, "data must be"),
    ],
)
def test_bad_data_is_named(data, error, message):
    with pytest.raises(error, match=message):
        complete(data())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 21}, ValueError, "rank 21 is impossible"),
        ({"rank": 0}, ValueError, "rank"),
        ({"rank": 2.5}, TypeError, "rank"),
        ({"regularization": -1}, ValueError, "regularization"),
        ({"regularization": "high"}, ValueError, "regularization"),
        ({"geometry": "flat"}, ValueError, "unknown geometry 'flat'"),
        ({"geometry": "polar", "metric": "tuned"}, ValueError, "unknown metric"),
        ({"optimizer": "adam"}, ValueError, "unknown optimizer"),
        ({"init": "zeros"}, ValueError, "unknown init"),
        ({"rank_strategy": "fixed"}, ValueError, "needs a rank"),
        ({"dtype": torch.int32}, ValueError, "dtype"),
        ({"validation": 1.5}, ValueError, "validation"),
        ({"max_iter": -1}, ValueError, "max_iter"),
        ({"distributed": True}, ValueError, "torchrun"),
        ({"learning_rate": 1}, TypeError, "learning_rate"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        complete(DATA, **options)


def test_a_rank_beyond_the_memory_or_the_data_is_reported():
    with pytest.raises(ValueError, match=r"rank 50000 needs about .* GB"):
        complete(Observations([0], [0], [1.0], (10**6, 10**6)), 50_000)
    with pytest.warns(UserWarning, match="cannot determine a matrix of rank 15"):
        assert complete(DATA, 15, regularization=0).dense().isfinite().all()


@pytest.mark.parametrize("backend", sorted({"torch", sparse.backend()}))
def test_factors_of_the_wrong_shape_and_arrays_changed_later_never_reach_a_kernel(backend):
    rows = torch.tensor([0, 1])
    data = Observations(rows, [0, 1], [1, 2], (2, 2))
    rows[1] = 10**9
    with sparse.use_backend(backend):
        with pytest.raises(ValueError, match="must have shapes"):
            data.squared_error(normal(1, 2), normal(2, 2))
        with pytest.raises((ValueError, RuntimeError), match="out of range"):
            data.squared_error(normal(2, 2), normal(2, 2))


def test_random_problems_are_as_described():
    problem = low_rank_matrix(50, 40, 3, 1.6, condition_number=100, noise=0.01, min_entries=5)
    train, test, X = problem.train, problem.test, problem.G @ problem.H.T
    cells = torch.cat([train.rows * 40 + train.cols, test.rows * 40 + test.cols])
    assert len(train) == round(1.6 * 87 * 3) and len(cells.unique()) == len(cells)
    assert min(train.rows.bincount().min(), train.cols.bincount().min()) >= 5
    assert relative_error(train.values, X[train.rows, train.cols]) == pytest.approx(0.01)
    values = torch.linalg.svdvals(X)
    assert float(values[0] / values[2]) == pytest.approx(100)


@pytest.mark.parametrize("data", [[ROWS, COLS, VALUES], np.stack([ROWS, COLS, VALUES], 1)], ids=["list", "array"])
def test_triples_in_a_list_or_an_array_are_not_silently_taken_for_a_matrix(data):
    with pytest.warns(UserWarning, match="if it lists triples"):
        complete(data)
