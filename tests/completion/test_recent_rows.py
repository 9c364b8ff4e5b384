"""Rows that are folded in stay apart from the model's own, which must change no answer."""

import functools
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchlr import CompletionModel, Observations, complete
from torchlr.datasets import low_rank_matrix

DATA = low_rank_matrix(60, 40, 2, 7, noise=0.1).train
IDS = {"positions": lambda rows: rows, "numbers": lambda rows: 3 * rows, "text": lambda rows: rows.astype(str)}


def observed(kind, rows, cols, values, weights=None):
    shape = (rows.max() + 1, 40) if kind == "positions" else None
    return Observations(IDS[kind](rows), cols, values, shape, weights)


@functools.cache
def fitted(kind, regularization):
    return complete(observed(kind, DATA.rows.numpy(), DATA.cols.numpy(), DATA.values), 2, regularization=regularization)


def folded_whole(model, data):
    labels, entries = model._located(data, data, None, 0)
    (posterior, seen, _), _ = model._uncertain().folded(entries)
    return CompletionModel(posterior, labels, seen, model.result, model._report)


def answers(model, ids):
    cols = np.arange(40)
    found = [model.predict(ids[:, None], cols), *model.interval(ids[:, None], cols), *model.recommend(ids, 5)]
    return [*found, model.sample(ids[:, None], cols[:3], 2), model.recommend(ids[:0])[1]]


@settings(max_examples=30)
@given(
    kind=st.sampled_from(list(IDS)),
    regularization=st.sampled_from(["auto", 0.1]),
    sizes=st.lists(st.sampled_from([1, 6, 400]), min_size=1, max_size=4),
    weighted=st.booleans(),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:unknown ids")
def test_answers_are_those_of_a_fold_in_on_the_whole_model(kind, regularization, sizes, weighted, seed):
    random, apart = np.random.default_rng(seed), fitted(kind, regularization)
    whole = apart
    for size in sizes:
        weights = random.integers(1, 3, size).astype(float) if weighted else None
        entries = random.integers(40, 160, size), random.integers(40, size=size), random.normal(size=size)
        data = observed(kind, *entries, weights)
        apart, whole = apart.fold_in(data), folded_whole(whole, data)
    ids = IDS[kind](np.arange(whole.shape[0] if kind == "positions" else 170)[::-1].copy())
    expected = answers(whole, ids)
    torch.testing.assert_close(answers(apart, ids), expected)
    assert apart._known.recent is not None and (apart.row_ids == whole.row_ids).all()
    torch.testing.assert_close(answers(pickle.loads(pickle.dumps(apart)), ids), expected)
    torch.testing.assert_close(answers(apart, ids), expected)


def test_the_model_that_was_folded_into_is_unchanged():
    model = fitted("text", "auto")
    before = model.dense()
    first, second = (model.fold_in((["5", name], [1, 2], [9.0, 9.0])) for name in ("ann", "bob"))
    assert first.row_ids[-1] == "ann" and second.row_ids[-1] == "bob" and torch.equal(first.dense(), second.dense())
    assert torch.equal(model.dense(), before)
