"""Compression in the metric of the loss, the shared budget, and refining."""

import copy
import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.catalogue import normal, relative_error
from tests.nn.test_compress import Mixed
from tests.nn.zoo import TOKENS, assert_same_weights, tiny_transformer
from torchlr import nn as lr
from torchlr.nn.compression._statistics import _terms
from torchlr.nn.compression._truncation import share_budget
from torchlr.optim import EarlyStopping, Status

pytestmark = pytest.mark.filterwarnings("ignore:the truncation")
X = normal(600, 12) * torch.logspace(0, -1.5, 12)


def chain():
    """Inputs and outputs both matter unequally."""
    model = nn.Sequential(nn.Linear(12, 10, bias=False), nn.Linear(10, 10, bias=False)).double()
    model[0].weight.data, model[1].weight.data = normal(10, 12, seed=1), torch.logspace(0, -1, 10).double().diag()
    return model


def test_a_linear_chain_nearly_reaches_reduced_rank_regression_and_knows_its_cost():
    target = chain()(X).detach()
    least = float(torch.linalg.svdvals(target)[3:].square().sum() / target.square().sum())
    plain, tuned = chain(), chain()
    lr.compress(plain, 3, targets="0")
    report = lr.compress(tuned, 3, targets="0", calibration=X.split(100))
    distance = relative_error(tuned(X), target) ** 2
    assert least <= distance < 1.1 * least < 0.5 * relative_error(plain(X), target) ** 2
    assert report["0"].cost == pytest.approx(distance, rel=0.4) and "cost" in str(report)


@pytest.mark.parametrize("own_loss", [False, True])
def test_the_cost_estimates_the_rise_in_cross_entropy(own_loss):
    class Classifier(nn.Sequential):
        def forward(self, x):
            return {"logits": super().forward(x)}

    model = Classifier(nn.Linear(12, 10).double())
    model[0].weight.data, x = normal(10, 12, seed=1) / 4, normal(4000, 12)
    chances = model(x)["logits"].softmax(1).detach()
    data = list(zip(x.split(500), torch.multinomial(chances, 1)[:, 0].split(500), strict=True))
    options = {"calibration": data, "loss": lambda m, b: nn.functional.cross_entropy(m(b[0])["logits"], b[1])}
    report = lr.compress(model, 6, targets="0", **(options if own_loss else {"calibration": x.split(500)}))
    rise = nn.functional.kl_div(model(x)["logits"].log_softmax(1), chances, reduction="batchmean")
    assert report["0"].cost == pytest.approx(float(rise.detach()), rel=0.4)


@pytest.mark.parametrize(
    ("layer", "inputs"),
    [
        (nn.Linear(3, 4), [normal(2, 5, 3)]),
        (nn.Bilinear(3, 2, 4), [normal(5, 3), normal(5, 2)]),
        (nn.Conv1d(4, 6, 2, padding="same", dilation=2), [normal(4, 7)]),
        (nn.Conv2d(4, 6, (2, 3), 2, 1, groups=2, padding_mode="circular"), [normal(2, 4, 5, 6)]),
        (nn.Conv3d(2, 3, 2, (1, 2, 1)), [normal(2, 2, 3, 4, 3)]),
    ],
)
def test_the_terms_of_the_statistics_add_up_to_the_gradient(layer, inputs):
    output = layer.double()(*inputs)
    output.backward(gradient := normal(*output.shape, seed=1))
    total = sum(left.mT @ right for left, right in _terms(layer, inputs, gradient))
    torch.testing.assert_close(total.flatten(), layer.weight.grad.flatten())


@settings(max_examples=25)
@given(st.integers(0, 999), st.floats(0.45, 1))
def test_the_budget_holds_and_is_spent_nearly_as_well_as_by_trying_everything(seed, ratio):
    shapes = [(9, 8), (12, 6), (7, 7)]
    costs = [(normal(9, seed=seed + k).square().sort()[0] * 3**k).cumsum(0).flip(0) for k in range(3)]

    def totals(ranks):
        parts = [
            (n * m, 0) if r is None else ((n + m) * r, float(c[r]))
            for (n, m), c, r in zip(shapes, costs, ranks, strict=True)
        ]
        return tuple(map(sum, zip(*parts, strict=True)))

    menus = [
        [((n + m) * r, float(c[r]), r) for r in (1, 2, 3)] + [(n * m, 0, None)]
        for (n, m), c in zip(shapes, costs, strict=True)
    ]
    size, cost = totals(share_budget(menus, budget := ratio * 193))
    # A greedy choice can waste the room of one step, the largest of which makes a layer dense.
    options = map(totals, itertools.product([None, 1, 2, 3], repeat=3))
    assert size <= budget and all(cost <= other + 1e-12 for used, other in options if used <= budget - 55)


def test_a_ratio_is_met_spares_the_ends_and_does_not_depend_on_memory():
    batches, models = (
        [{"input_ids": x, "labels": x} for x in TOKENS.split(4)],
        [tiny_transformer().train() for _ in "ab"],
    )
    report = lr.compress(models[0], ratio=0.6, calibration=iter(batches))
    lr.compress(models[1], ratio=0.6, calibration=batches, memory=1)
    assert_same_weights(*models)
    assert 0.58 < sum(p.numel() for n, p in models[0].named_parameters() if "_proj" in n) / 2176 <= 0.6
    assert {"model.embed_tokens", "lm_head"} <= report.skipped.keys()
    assert all(m.training for m in models[0].modules())
    assert all(p.requires_grad and p.grad is None for p in models[0].parameters())


def test_every_kind_of_layer_gains_from_calibration():
    dense, ids = Mixed().double(), torch.arange(4).repeat(50)
    for name in ("table", "conv", "pair"):
        errors = []
        for options in ({}, {"calibration": ids}):
            lr.compress(model := copy.deepcopy(dense), 2, targets=name, **options)
            errors.append(relative_error(model(ids), dense(ids)))
        assert errors[1] < errors[0]


def test_padding_is_no_part_of_the_statistics():
    mask, models = (torch.arange(10) < 6).expand(8, -1), [tiny_transformer() for _ in "ab"]
    for filler, model in enumerate(models):
        lr.compress(
            model, 3, targets="*_proj", calibration={"input_ids": TOKENS.where(mask, filler), "attention_mask": mask}
        )
    torch.testing.assert_close(models[0](TOKENS).logits, models[1](TOKENS).logits)


def test_ranks_by_name_and_the_warning_without_calibration():
    with pytest.warns(UserWarning, match="seldom survives"):
        report = lr.compress(tiny_transformer(), {"self_attn.*": 2, "q_proj": 5})
    assert [row.rank for row in report.values()] == [5, 2, 2, 2] and "targets" in report.skipped["lm_head"]


def test_a_layer_that_calibration_misses_stays_dense():
    model = chain()
    with pytest.warns(UserWarning, match="does not depend on a call of '1'"):
        report = lr.compress(model, ratio=0.8, targets="*", calibration=X, loss=lambda m, x: m[0](x).square().mean())
    assert list(report) == ["0"] and report.parameters_after <= 0.8 * report.parameters_before


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ratio": 1.5}, ValueError, "at most 1"),
        ({"rank": 2, "loss": print}, ValueError, "needs calibration"),
        ({"rank": 2, "calibration": []}, ValueError, "no batches"),
        ({"rank": 2, "calibration": ["some text"]}, TypeError, "tokenize"),
        ({"rank": 2, "calibration": X * torch.nan}, ValueError, "not finite"),
        ({"rank": 2, "calibration": X, "loss": lambda m, x: m(x)}, TypeError, "one number"),
        ({"rank": {"0": 2}, "targets": "*"}, ValueError, "one rank to '1'"),
    ],
)
def test_bad_calibration_is_named_and_changes_nothing(options, error, message):
    with pytest.raises(error, match=message):
        lr.compress(model := chain(), **options)
    assert type(model[0]) is nn.Linear and not model[0]._forward_hooks and model[0].weight.requires_grad


@pytest.mark.parametrize("geometry", ["two_factor", "embedded"])
def test_refining_approaches_the_best_matrix_of_its_rank(geometry, tmp_path):
    lr.compress(model := chain(), 3, targets="0", geometry=geometry)
    target = chain()(X).detach()
    result = lr.refine(model, chain(), X.split(100), 120, lr=0.1, log_dir=tmp_path)
    assert relative_error(model(X), target) < 1.1 * torch.linalg.svdvals(target)[3:].norm() / target.norm()
    assert result.iterations == 120 and list(tmp_path.glob("events*"))
    assert torch.equal(model[1].weight, chain()[1].weight) and model[1].weight.requires_grad


def test_refining_lowers_the_divergence_and_trains_adapters_alone_if_there_are_any():
    teacher, model = tiny_transformer(), tiny_transformer()
    lr.compress(model, ratio=0.4)
    frozen = copy.deepcopy(model.state_dict())
    history = lr.refine(lr.add_adapters(model, "*_proj", 4), teacher, TOKENS, 25, lr=0.01).history
    assert history[-1].loss < 0.6 * history[0].loss
    assert all(torch.equal(model.state_dict()[key], value) for key, value in frozen.items())


def test_refining_keeps_the_last_good_or_the_best_factors():
    def fresh():
        lr.compress(model := chain(), 3, targets="0")
        return model

    broken, stopped, errors = fresh(), fresh(), itertools.count()
    assert lr.refine(broken, chain(), iter([X, X * torch.nan]), 9).status is Status.NO_DESCENT
    early = EarlyStopping(lambda: next(errors), patience=3)
    assert lr.refine(stopped, chain(), X, 9, callbacks=[early]).status is Status.EARLY_STOPPED
    with pytest.warns(UserWarning, match="smaller lr"):
        assert lr.refine(broken, chain(), X, 3, lr=30).status is Status.NO_DESCENT
    assert_same_weights(broken, fresh())
    assert_same_weights(stopped, fresh())
    for arguments, message in [
        ((chain(), chain(), X), "compress it"),
        ((broken, broken, X), "copy"),
        ((broken, chain(), []), "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            lr.refine(*arguments, 5)
