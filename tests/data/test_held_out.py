"""Hold-outs have the shape of the gaps."""

import pytest
import torch

from tests.catalogue import generator, normal
from torchlr.data import FOLDS, Blocks, along_time
from torchlr.sparse import TensorSamples


def split(known, subjects=None, fold=0, fraction=0.0):
    subjects = torch.zeros(len(known), dtype=torch.long) if subjects is None else subjects
    return along_time(known, subjects, fraction, fold, generator())


def test_trailing_gaps_go_to_each_series_in_turn():
    known = torch.ones(30, 12, dtype=torch.bool)
    known[-5:, 3] = False
    masks, shares = zip(*(split(known, fold=fold) for fold in range(FOLDS)), strict=True)
    expected = torch.zeros_like(known)
    expected[-5:], expected[-10:, 3] = True, True
    assert torch.equal(sum(masks), (expected & known).long()) and set(shares) == {1}


def test_a_full_table_is_forecast_and_each_subject_has_its_own_end():
    held, share = split(torch.ones(60, 2, dtype=torch.bool), torch.arange(60) // 20)
    assert share == 0.5 and torch.equal(held, (torch.arange(60) % 20 >= 17)[:, None].expand(60, 2))


def test_outages_of_all_series_keep_their_length():
    known = torch.ones(4000, 5, dtype=torch.bool)
    known[(normal(400) > 0.8).repeat_interleave(10)], known[:10], known[-10:] = False, True, True
    held, share = split(known, fraction=0.1)
    assert share == 0 and not (held & ~known).any() and held.sum() / known.sum() == pytest.approx(0.1, abs=0.03)
    whole = held.all(1)
    assert 5 * whole.sum() > 0.8 * held.sum() and (whole[1:] & whole[:-1]).sum() > 0.75 * whole.sum()


def test_whole_fibres_are_held_out():
    indices = (normal(12, 10, 1) < 0.5).expand(12, 10, 6).nonzero().T
    samples = TensorSamples(indices, normal(indices.shape[1]), (12, 10, 6))
    held = Blocks.missing_from(samples).held_out(samples, 0.2, generator()).view(-1, 6)
    assert torch.equal(held.any(1), held.all(1)) and held.float().mean() == pytest.approx(0.2, abs=0.02)
