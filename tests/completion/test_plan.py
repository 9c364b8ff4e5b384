"""The steps of the plan: which are taken, what is kept, and how each resumes."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.catalogue import normal, relative_error
from torchlr import Observations, complete
from torchlr.datasets import low_rank_matrix

STORED = Path(__file__).parents[1] / "stored"
EXACT, NOISY = low_rank_matrix(24, 20, 2, 4).train, low_rank_matrix(24, 20, 2, 4, noise=0.1).train
SPIKED = Observations(NOISY.rows, NOISY.cols, NOISY.values + 30 * (torch.arange(len(NOISY)) % 40 == 0), NOISY.shape)
GROWTH = {"regularization": 0, "rank_strategy": "grow"}


@pytest.mark.parametrize(
    ("name", "data", "options", "step"),
    [
        ("4-exact-growth", EXACT, {}, "polish"),
        ("5-polish", EXACT, {}, "polish"),
        *((f"{version}-robust-sweeps", SPIKED, {}, "robust sweeps") for version in (4, 5)),
        *((f"{version}-growth", NOISY, GROWTH, "least squares") for version in (4, 5)),
    ],
)
def test_a_stored_checkpoint_resumes_in_the_step_that_its_phase_belongs_to(name, data, options, step, tmp_path):
    path = shutil.copy(STORED / f"checkpoint-{name}.safetensors", tmp_path)
    resumed = complete(data, checkpoint=path, **options)
    assert resumed.result.phases[0] == step and resumed.result.converged and resumed.rank == 2
    assert relative_error(resumed.dense(), complete(data, order=None, **options).dense()) < 0.02


@pytest.mark.parametrize("winner", ["robust", "gaussian"])
def test_a_contest_of_likelihoods_resumes_with_the_same_winner(winner, tmp_path):
    # A product of two normal values has heavy tails, but no outliers.
    uneven = normal(40, 2) @ normal(2, 30, seed=1) + 0.1 * normal(40, 30, seed=2) * normal(40, 30, seed=3)
    data = SPIKED if winner == "robust" else uneven
    fit = functools.partial(complete, data, order=None, checkpoint=tmp_path / "fit")
    whole = fit()
    fit(callbacks=[lambda snapshot: snapshot.phase == "robust sweeps"])
    resumed = fit()
    assert whole.likelihood == resumed.likelihood == winner and resumed.result.phases[0] == "robust sweeps"
    assert relative_error(resumed.dense(), whole.dense()) < 0.01


def test_many_rows_in_single_precision_do_not_pass_for_copies():
    """Rows that shared a hash would share their predictions."""
    table = (normal(20_000, 1) + 0.1 * normal(20_000, 4, seed=1)).float()
    errors = complete(table, 1, order=None, max_iter=3).dense() - table
    assert errors.abs().max() < 0.6


@pytest.mark.parametrize(("turned", "copies"), [(torch.clone, 2), (torch.t, 5)])
def test_rows_that_are_listed_again_add_nothing(turned, copies):
    table = (normal(20, 3) @ normal(3, 50, seed=1) + 0.5 * normal(20, 50, seed=2)).where(
        normal(20, 50, seed=3) < 1.3, torch.nan
    )
    once, again = complete(turned(table)), complete(turned(table.repeat(copies, 1)))
    assert again.rank == 3 and relative_error(turned(again.dense()), turned(once.dense()).repeat(copies, 1)) < 0.03
    assert again.result.loss == pytest.approx(copies * once.result.loss, rel=0.03)


def test_rows_that_agree_by_chance_all_count():
    """Four yes-or-no answers that mostly agree. Their sixteen distinct rows would say that they do not."""
    answers = (normal(1000, 1) + 0.4 * normal(1000, 4, seed=1) > 0).double()
    hidden = normal(1000, 4, seed=2) > 1.3
    filled = complete(answers.masked_fill(hidden, torch.nan)).dense()
    assert ((filled > 0.5) == answers)[hidden].double().mean() > 0.82


def test_exact_sums_among_some_columns_do_not_make_a_table_exact():
    """One-hot columns add up to one, so a fit of nearly full rank matches every entry and predicts no number."""
    numbers = normal(400, 1) + normal(400, 4, seed=1)
    answers = [torch.nn.functional.one_hot((normal(400, seed=k) + numbers[:, 0] > 0).long()) for k in range(2, 8)]
    hidden = normal(400, 10, seed=9) > 1
    table = torch.cat([numbers, *answers], 1).masked_fill(
        hidden.repeat_interleave(torch.tensor([1] * 4 + [2] * 6), 1), torch.nan
    )
    errors = (complete(table).dense()[:, :4] - numbers)[hidden[:, :4]]
    assert errors.square().mean().sqrt() < 0.9 * numbers.std()


def test_one_huge_column_does_not_pass_the_others_off_as_exact():
    truth = (normal(200, 2) @ normal(2, 20, seed=1)).float()
    table = torch.cat([truth + 0.1 * normal(200, 20, seed=2).float(), torch.full((200, 1), 1.7e9)], 1)
    assert relative_error(complete(table.where(normal(200, 21, seed=3) < 1, torch.nan)).dense()[:, :20], truth) < 0.05


@pytest.mark.parametrize("marker", [1.7e9, 9.97e36])
@pytest.mark.parametrize("seed", [0, 3])
def test_one_vast_value_does_not_keep_the_sweeps_from_settling(marker, seed):
    truth = normal(200, 2, seed=seed) @ normal(2, 6, seed=seed + 1)
    hidden = normal(200, 6, seed=seed + 2) > 1
    table, hidden[7] = (truth + 0.3 * normal(200, 6, seed=9)).masked_fill(hidden, torch.nan), False
    table[7, 1] = marker
    model = complete(table)
    assert model.result.converged and relative_error(model.dense()[hidden], truth[hidden]) < 0.6


@pytest.mark.filterwarnings("ignore:the fit predicts no better")
def test_a_column_that_spans_many_decades_spoils_no_other():
    truth = torch.cat([normal(300, 1, seed=3) * 10 ** (15 * normal(300, 1, seed=4)), normal(300, 3)], 1)
    hidden = normal(300, 4, seed=1) > 0.6
    assert (complete(truth.masked_fill(hidden, torch.nan)).dense() - truth)[:, 1:][hidden[:, 1:]].std() < 1.2


def test_exact_relations_among_huge_columns_cost_no_polish():
    noisy = normal(300, 2) @ normal(2, 16, seed=1) + 0.3 * normal(300, 16, seed=2)
    table = torch.cat([1e4 * normal(300, 3, seed=3) @ normal(3, 12, seed=4), noisy], 1)
    assert "polish" not in complete(table.where(normal(300, 28, seed=5) < 1, torch.nan)).result.phases


@pytest.mark.parametrize("rank", [None, 1])
def test_a_multiplication_table_with_one_entry_to_spare(rank):
    table = np.array([[1, np.nan, 3], [2, 4, np.nan], [np.nan, 10, 15]])
    assert complete(table, rank).dense().numpy()[np.isnan(table)] == pytest.approx([2, 6, 5])


@pytest.mark.parametrize(("shape", "rank"), [((1000, 20), 4), ((10, 1000), 3)])
def test_a_narrow_table_has_its_rank_and_its_noise_found(shape, rank):
    table = normal(shape[0], rank) @ normal(rank, shape[1], seed=1) + 0.3 * normal(*shape, seed=2)
    model = complete(table.where(normal(*shape, seed=3) < 0.8, torch.nan))
    assert model.rank == rank and model.result.history[-1].metrics["noise"] == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_between_separate_groups_the_answer_is_that_of_means(noise):
    means = 5 + normal(90, 1, seed=4) + normal(60, seed=5)
    truth = means + normal(90, 2) @ normal(2, 60, seed=1) + noise * normal(90, 60, seed=2)
    within = torch.arange(90)[:, None] // 45 == torch.arange(60) // 30
    table = truth.where(within & (normal(90, 60, seed=3) < 0.6), torch.nan)
    model, baseline = complete(table), table.nanmean(1, keepdim=True) + table.nanmean(0) - table.nanmean()
    errors, gaps = model.dense() - truth, within & table.isnan()
    assert errors[~within].norm() < 1.02 * (baseline - truth)[~within].norm()
    assert errors[gaps].square().mean().sqrt() < 1.3 * noise + 1e-6
    for cells in (~within, gaps)[: 1 + bool(noise)]:
        low, high = model.interval(*cells.nonzero(as_tuple=True))
        assert 0.83 < ((low < truth[cells]) & (truth[cells] < high)).double().mean() < 0.96
    with pytest.warns(UserWarning, match="2 groups of rows have no column in common"):
        complete(table, 2, max_iter=2)
