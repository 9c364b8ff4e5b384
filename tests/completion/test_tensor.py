"""Tensor completion: kernels against dense algebra, recovery, and what users do at the door."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jvp, vjp

import torchlr
from tests.catalogue import generator, normal, relative_error
from torchlr import complete_tensor
from torchlr.geometry import Tucker
from torchlr.objectives._tucker import LearnedPenalty, TraceNormPenalty, TuckerLeastSquares
from torchlr.optim import Status
from torchlr.sparse import TensorSamples, _tensor_samples


def tucker(shape, ranks, seed=0, decay=1.0):
    space = Tucker(shape, ranks)
    core, *frames = space.factors(space.random(generator(seed), torch.float64))
    frames = [U * decay ** torch.arange(U.shape[1]) for U in frames]
    return space.dense(space.pack(core, *frames))


def masked(X, fraction, noise=0.0):
    noisy = X + noise * X.square().mean().sqrt() * normal(*X.shape, seed=7)
    return noisy.masked_fill(torch.rand(X.shape, generator=generator(8)) >= fraction, math.nan)


def triple(data):
    return (~data.isnan()).nonzero(), data[~data.isnan()], data.shape


def random_samples(shape, count):
    indices = torch.stack([torch.randint(size, (count,), generator=generator(k)) for k, size in enumerate(shape)])
    return TensorSamples.sorted(indices, normal(count), tuple(shape))


SMALL = tucker((20, 18, 16), (2, 3, 3))
DATA = masked(SMALL, 0.25)


@given(
    shape=st.lists(st.integers(2, 7), min_size=2, max_size=5),
    count=st.integers(1, 300),
    call_cells=st.sampled_from([-(10**9), 0, 10**9]),
    block=st.sampled_from([1, 10**6]),
    backend=st.sampled_from(sorted({"torch", torchlr.sparse.backend()})),
)
def test_sampling_and_its_derivatives_match_dense_algebra(shape, count, call_cells, block, backend):
    space, samples = Tucker(shape, 2), random_samples(shape, count)
    x, u = normal(*space.shape, seed=1), normal(*space.shape, seed=2)

    def entries(point):
        return space.dense(point)[tuple(samples.indices)]

    with pytest.MonkeyPatch.context() as patch, torchlr.sparse.use_backend(backend):
        patch.setattr(_tensor_samples, "_CALL_CELLS", call_cells)
        patch.setattr(_tensor_samples, "_BLOCK_NUMBERS", block)
        samples = TensorSamples(samples.indices, samples.values, samples.sizes)
        residual, pulls = samples.pull_back(space.factors(x))
        moving = samples.velocity(space.factors(x), space.factors(u))
    assert relative_error(residual, entries(x) - samples.values) < 1e-12
    assert relative_error(space.pack(*pulls), vjp(entries, x, residual)[1]) < 1e-12
    assert relative_error(moving, jvp(entries, x, u)[1]) < 1e-12


def test_keys_order_indices_whose_product_passes_64_bits():
    samples = random_samples([10**6] * 5, 50)
    rows = samples.indices.T.tolist()
    assert rows == sorted(rows)


@pytest.mark.parametrize(
    "make", [TuckerLeastSquares, lambda *a: TraceNormPenalty(*a, 0.7), lambda *a: LearnedPenalty(*a, 3.0)]
)
def test_gradients_match_differences(make):
    space = Tucker((6, 5, 4), (2, 3, 2))
    objective, x = make(random_samples(space.sizes, 90), space), space.random(generator(), torch.float64)
    u = normal(*x.shape, seed=3)
    difference = (objective.evaluate(x + 1e-6 * u)[0] - objective.evaluate(x - 1e-6 * u)[0]) / 2e-6
    assert float(objective.evaluate(x)[1] @ u) == pytest.approx(difference, rel=1e-6)


def test_kressners_tensor_comes_back_from_two_percent():
    X = tucker((100, 100, 100), (4, 5, 6))
    model = complete_tensor(masked(X, 0.02), (4, 5, 6))
    assert model.result.status is Status.CONVERGED and model.result.iterations < 100
    assert relative_error(model.dense(), X) < 1e-9


@pytest.mark.parametrize("noise", [1e-1, 1e-4])
def test_noisy_tensor_comes_back_below_the_noise(noise):
    X = tucker((100, 100, 100), (4, 5, 6))
    model = complete_tensor(masked(X, 0.02, noise), (4, 5, 6))
    assert model.result.status is Status.NOISE_LEVEL
    # Least squares keeps the share of the noise that lies in the tangent space.
    assert relative_error(model.dense(), X) < 1.3 * noise * math.sqrt(Tucker(X.shape, model.ranks).dim / 20_000)


@pytest.mark.parametrize(
    ("shape", "ranks", "decay", "given_ranks"),
    [
        ((14, 15, 16, 17), (2, 3, 4, 3), 1.0, False),
        ((7,) * 5, (2,) * 5, 1.0, True),
        ((40, 40, 40), (4, 4, 4), 0.1, True),
        ((40, 40, 40), (4, 4, 4), 0.1, False),
    ],
)
def test_higher_orders_and_ill_conditioning(shape, ranks, decay, given_ranks):
    X = tucker(shape, ranks, decay=decay)
    model = complete_tensor(masked(X, 0.1), ranks if given_ranks else None)
    assert model.ranks == ranks
    assert relative_error(model.dense(), X) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "tuned"},
        {"metric": "tuned", "optimizer": "rlbfgs"},
        {"optimizer": "rgd"},
        {"optimizer": "rtr"},
        {"regularization": 0, "rank_strategy": "fixed"},
        {"init": "random"},
        {"validation": 0.1},
    ],
    ids=str,
)
def test_every_option_recovers(options):
    assert relative_error(complete_tensor(DATA, (2, 3, 3), tol=1e-8, **options).dense(), SMALL) < 1e-6


def test_ranks_above_the_datas_own_leave_no_spikes():
    X = tucker((40, 40, 40), (2, 3, 4))
    model = complete_tensor(masked(X, 0.08), 7)
    assert model.ranks == (7, 7, 7)
    assert relative_error(model.dense(), X) < 1e-8


def test_unequal_ranks_are_found_under_noise():
    X = tucker((30, 25, 20), (7, 2, 4))
    assert complete_tensor(masked(X, 0.3, noise=0.05)).ranks == (7, 2, 4)


def test_a_huge_tensor_with_a_mean_is_never_formed():
    sizes, factors = (3000,) * 3, [1 + 0.3 * normal(3000, seed=seed) for seed in range(3)]
    indices = random_samples(sizes, 60_000).indices.T
    values = math.prod(factor[index] for factor, index in zip(factors, indices.T, strict=True))
    model = complete_tensor((indices[10:], values[10:], sizes), 1)
    assert relative_error(model.predict(indices[:10]), values[:10]) < 1e-8


def test_learned_regularization_beats_least_squares_on_scarce_noisy_data():
    X = tucker((30, 30, 30), (5, 5, 5), decay=0.6)
    data = masked(X, 0.06, noise=0.3)
    plain = complete_tensor(data, 5, regularization=0, max_iter=100)
    assert relative_error(complete_tensor(data, 5).dense(), X) < 0.8 * relative_error(plain.dense(), X)


def test_a_number_thresholds_the_singular_values_of_a_full_matrix():
    U, s, Vh = torch.linalg.svd(normal(12, 9), full_matrices=False)
    model = complete_tensor(U * s @ Vh, 4, regularization=0.5)
    assert relative_error(model.dense(), U[:, :4] * (s[:4] - 0.5) @ Vh[:4]) < 2e-3


def test_an_overwhelming_penalty_leaves_nothing():
    assert complete_tensor(DATA, 2, regularization=1e6).dense().norm() < 1e-6 * SMALL.norm()


def test_whole_fibres_may_be_missing():
    data = SMALL.masked_fill(torch.rand(20, 18, 1, generator=generator()) < 0.4, math.nan)
    assert relative_error(complete_tensor(data, (2, 3, 3)).dense(), SMALL) < 1e-8


def test_every_form_of_the_data_gives_one_answer_and_is_left_alone():
    indices, values, shape = triple(DATA)
    order, before, state = torch.randperm(len(values)), DATA.clone(), torch.get_rng_state()
    forms = [
        (indices[order], values[order], shape),
        (indices.T.numpy().astype(np.uint8), values.numpy(), list(shape)),
        (tuple(indices.T), values, shape),
        (indices.tolist(), values.tolist(), shape),
        torch.sparse_coo_tensor(indices.T, values, shape, check_invariants=True),
        np.ma.masked_array(DATA.nan_to_num(1e9).numpy(), DATA.isnan().numpy()),
    ]
    expected = complete_tensor(DATA, 2, max_iter=3).dense()
    for form in forms:
        assert relative_error(complete_tensor(form, 2, max_iter=3).dense(), expected) < 1e-10
    assert torch.equal(before.nan_to_num(), DATA.nan_to_num()) and torch.equal(torch.get_rng_state(), state)


def test_repeats_are_measurements_and_stored_zeros_count():
    stored = scipy.sparse.coo_matrix(([1.0, 3.0, 0.0], ([0, 0, 0], [0, 0, 1])), (1, 2))
    assert complete_tensor(stored, 1, regularization=0).dense()[0].tolist() == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize(("scale", "dtype"), [(1e-30, torch.float64), (1, torch.float32), (1e20, torch.float32)])
def test_units_and_dtype_do_not_matter(scale, dtype):
    model = complete_tensor((DATA * scale).to(dtype), (2, 3, 3))
    assert model.core.dtype == dtype and model.result.converged
    assert relative_error(model.dense().double() / scale, SMALL) < 1e-5


def test_zeros_constants_and_an_empty_slice():
    for level in (0.0, 3.0):
        assert (complete_tensor(DATA * 0 + level, 2).dense() - level).abs().max() < 1e-9
    data = DATA.clone()
    data[4] = math.nan
    others = torch.arange(20) != 4
    assert relative_error(complete_tensor(data, (2, 3, 3)).dense()[4], SMALL[others].mean(0)) < 1e-8


def test_predict_takes_every_layout():
    model = complete_tensor(DATA, 2, max_iter=2)
    dense, indices = model.dense(), triple(DATA)[0].flip(0)[:50].repeat(2, 1)
    for arguments in [(indices,), (indices.T,), (indices.tolist(),), (tuple(indices.T),), tuple(indices.T)]:
        assert torch.allclose(model.predict(*arguments), dense[tuple(indices.T)])
    assert torch.allclose(model.predict((1, 2, 3)), dense[1, 2, 3])
    assert torch.allclose(model.predict(1, 2, range(16)), dense[1, 2])
    assert model.predict([]).shape == (0,)
    with pytest.raises(ValueError, match="mode 1 of indices holds the index 18"):
        model.predict([[0, 18, 0]])


def test_a_model_is_a_start_at_any_ranks():
    rough = complete_tensor(DATA, (2, 3, 3), tol=1e-3)
    assert complete_tensor(DATA, (2, 3, 3), init=rough).result.history[0].metrics["residual"] <= 1e-3
    for ranks in [(2, 2, 4), None]:
        assert complete_tensor(DATA, ranks, init=rough, max_iter=20).ranks == (ranks or (2, 3, 3))


@pytest.mark.parametrize("ranks", [(2, 3, 3), None])
def test_limits_callbacks_and_interrupts_end_the_run_with_a_model(ranks):
    def interrupt(snapshot):
        if snapshot.iteration == 9:
            raise KeyboardInterrupt

    endings = {
        Status.MAX_ITERATIONS: {"max_iter": 9},
        Status.STOPPED: {"callbacks": [lambda snapshot: snapshot.iteration == 9]},
        Status.INTERRUPTED: {"callbacks": [interrupt]},
    }
    for status, options in endings.items():
        model = complete_tensor(DATA, ranks, **options)
        assert (model.result.status, model.result.iterations) == (status, 9)
        assert model.ranks == (ranks or model.ranks) and model.dense().isfinite().all()


def test_reported_loss_is_the_sum_of_squares_at_the_model(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    model = complete_tensor(DATA, 2, regularization=0, log_dir=tmp_path)
    assert model.result.loss == pytest.approx(float((model.dense() - DATA).square().nansum()))
    events = EventAccumulator(str(tmp_path)).Reload()
    assert len(events.Scalars("loss")) == model.result.iterations + 1
    assert events.Scalars("rank/mode_2")[-1].value == 2


def test_a_model_saved_by_the_first_release_still_opens():
    model = torchlr.load(Path(__file__).parents[1] / "stored" / "tucker-0.1.safetensors")
    i, j, k = np.ogrid[:4, :5, :6]
    assert model.ranks == (2, 2, 2) and model.result.converged
    assert np.allclose(model.dense(), i + j + k)


def test_too_few_entries_warn():
    with pytest.warns(UserWarning, match="cannot determine"):
        assert complete_tensor(masked(SMALL, 0.01), 5, max_iter=20).dense().isfinite().all()


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (DATA, {"ranks": (2, 2, 5)}, ValueError, "mode 2"),
        (DATA, {"ranks": (21, 9, 9)}, ValueError, "mode 0"),
        (DATA, {"rank_strategy": "fixed"}, ValueError, "needs ranks"),
        (DATA, {"regularization": -1}, ValueError, "non-negative"),
        (DATA, {"regularization": "none"}, ValueError, "'auto' or a number"),
        (DATA, {"validation": 1.5}, ValueError, "between 0 and 1"),
        (DATA, {"validation": DATA[1:]}, ValueError, "validation has shape"),
        (DATA, {"dtype": torch.float16}, ValueError, "dtype"),
        (DATA * math.nan, {}, ValueError, "no observed entries"),
        (DATA.nan_to_num(math.inf), {}, ValueError, "infinite"),
        (([[0, 0, 5]], [1.0], (2, 2, 2)), {}, ValueError, "mode 2 of indices holds the index 5"),
        (([[0, 0, 0.5]], [1.0], (2, 2, 2)), {}, TypeError, "whole numbers"),
        (([[0, 0, 0]], [1.0, 2.0], (2, 2, 2)), {}, ValueError, "one value for each index"),
        (([[0, 0, 0]], [math.nan], (2, 2, 2)), {}, ValueError, "finite"),
        (([[0, 0, 0]], [1.0]), {}, ValueError, r"\(indices, values, shape\)"),
        ("cube.npy", {}, TypeError, "got str"),
    ],
)
def test_bad_input_is_named(data, options, error, message):
    with pytest.raises(error, match=message):
        complete_tensor(data, **options)


@pytest.mark.parametrize("mode", [0, 2])
def test_loud_slices_do_not_drown_quiet_ones(mode):
    space = Tucker((30, 30, 8), (3, 3, 2))
    base = space.dense(space.random(generator(), torch.float64))
    base /= base.std((0, 1))
    scales, hidden = torch.logspace(-2, 3, 8).double(), normal(30, 30, 8) > -0.5
    noisy = (base + 0.05 * normal(30, 30, 8, seed=1)) * scales
    data, held = (noisy.masked_fill(mask, torch.nan).movedim(2, mode) for mask in (hidden, ~hidden))
    first = complete_tensor(data)
    for model in (first, complete_tensor(data, first.ranks, init=first, validation=held)):
        assert (model.dense().movedim(mode, 2) / scales - base).square().mean((0, 1)).sqrt().max() < 0.03
        assert model.result.history[-1].metrics["residual"] < 0.06
    assert model.result.history[0].metrics["residual"] < 0.06


def test_a_fit_that_fails_for_want_of_shared_fibres_warns():
    factors, indices = normal(3, 300, 2), torch.randint(300, (6000, 3), generator=generator())
    values = torch.stack([U[index] for U, index in zip(factors, indices.T, strict=True)]).prod(0).sum(1)
    with pytest.warns(UserWarning, match="and may be wrong") as caught:
        complete_tensor((indices, values, (300, 300, 300)))
    assert caught[0].filename == __file__
