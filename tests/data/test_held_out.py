"""Hold-outs have the shape of the gaps."""

import pytest
import torch

from tests.catalogue import generator, normal
from torchlr.data import FOLDS, Blocks, across_groups, along_time
from torchlr.sparse import TensorSamples


def split(known, subjects=None, fold=0):
    subjects = torch.zeros(len(known), dtype=torch.long) if subjects is None else subjects
    return along_time(known, subjects, 0.1, fold, generator())


def test_trailing_gaps_go_to_each_series_in_turn():
    known = torch.ones(30, 12, dtype=torch.bool)
    known[-5:, 3] = False
    folds = [split(known, fold=fold) for fold in range(FOLDS)]
    expected = torch.zeros_like(known)
    expected[-5:], expected[-10:, 3] = True, True
    assert torch.equal(sum(ends.int() for _, ends, _ in folds), (expected & known).int())
    assert all(share == 1 and not (inner & ends).any() for inner, ends, share in folds)


def test_a_full_table_is_forecast_and_each_subject_has_its_own_end():
    _, ends, share = split(torch.ones(60, 2, dtype=torch.bool), torch.arange(60) // 20)
    assert share == 1 and torch.equal(ends, (torch.arange(60) % 20 >= 17)[:, None].expand(60, 2))


def test_outages_of_all_series_keep_their_length():
    known = torch.ones(4000, 5, dtype=torch.bool)
    known[(normal(400) > 0.8).repeat_interleave(10)], known[:10], known[-10:] = False, True, True
    inner, _, share = split(known)
    assert share == 0 and not (inner & ~known).any() and inner.sum() / known.sum() == pytest.approx(0.1, abs=0.03)
    whole = inner.all(1)
    assert 5 * whole.sum() > 0.8 * inner.sum() and (whole[1:] & whole[:-1]).sum() > 0.75 * whole.sum()


def test_whole_fibres_are_held_out():
    indices = (normal(12, 10, 1) < 0.5).expand(12, 10, 6).nonzero().T
    samples = TensorSamples(indices, normal(indices.shape[1]), (12, 10, 6))
    held = Blocks.missing_from(samples).held_out(samples, 0.2, generator()).view(-1, 6)
    assert torch.equal(held.any(1), held.all(1)) and held.float().mean() == pytest.approx(0.2, abs=0.02)


def test_what_is_left_falls_into_two_groups():
    rows, cols = torch.ones(8, 6).nonzero().T
    kept = ~across_groups(rows, cols, (8, 6), generator()).view(8, 6)
    first, second = kept.unique(dim=0)
    assert torch.equal(first, ~second)
