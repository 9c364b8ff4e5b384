"""The posterior of a tensor: its algebra against dense references, its intervals, and gaps that come in blocks."""

import copy
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import torchlr
from tests.catalogue import generator, normal, relative_error
from tests.completion.test_tensor import DATA, masked, random_samples, tucker
from tests.simulated_device import DEVICE, simulated_device
from torchlr import TensorModel, complete_tensor
from torchlr.bayes import TuckerPosterior, TuckerSweeps
from torchlr.bayes.tucker._priors import RowPrior, bridged, row_divergence, slice_weights
from torchlr.data import Blocks, seen_slices
from torchlr.geometry import Tucker
from torchlr.linalg import pack, unpack
from torchlr.sparse import Fibres, TensorSamples, _tensor_samples

STORED = Path(__file__).parents[1] / "stored"
TRUTH = tucker((24, 22, 20), (2, 3, 3))
TRUTH /= TRUTH.std()
NOISY = TRUTH + 0.3 * normal(*TRUTH.shape, seed=3)


def uniform(*shape):
    return torch.rand(shape, generator=generator(5))


def samples_of(data):
    return TensorSamples((~data.isnan()).nonzero().T, data[~data.isnan()], tuple(data.shape))


def rms(errors):
    return float(errors.square().mean().sqrt())


def covariances(count, rank, seed=0):
    roots = 0.3 * normal(count, rank, rank, seed=seed)
    return roots @ roots.mT + 0.01 * torch.eye(rank)


def autoregression(count, correlation):
    """The correlations of a stationary autoregression."""
    return correlation ** (torch.arange(count)[:, None] - torch.arange(count)).abs().double()


def everywhere(model):
    return model.predict(*torch.meshgrid(*map(torch.arange, model.shape), indexing="ij"), return_std=True)


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize(("call_cells", "block"), [(10**9, 10**6), (-(10**9), 1)])
def test_a_design_and_its_adjoint_match_dense_algebra(mode, call_cells, block, monkeypatch):
    monkeypatch.setattr(_tensor_samples, "_CALL_CELLS", call_cells)
    monkeypatch.setattr(_tensor_samples, "_BLOCK_NUMBERS", block)
    space, samples = Tucker((30, 25, 20), (2, 3, 4)), random_samples((30, 25, 20), 900)
    x, fibres = normal(*space.shape), Fibres(samples.indices, samples.sizes, mode, samples.values)
    core, *frames = space.factors(x)
    design = fibres.design(core, frames)
    entries = (design[fibres.numbers] * frames[mode][samples.indices[mode]]).sum(1)
    assert relative_error(entries, space.dense(x)[tuple(samples.indices)]) < 1e-12
    weights = normal(*design.shape, seed=1)
    assert float((fibres.design_adjoint(weights, frames) * core).sum()) == pytest.approx(
        float((weights * design).sum())
    )


@pytest.mark.parametrize("full_mode", [None, 0, 1, 2])
def test_predictive_variance_matches_dense_moments(full_mode):
    """It is exact if only one mode is uncertain, or if all second moments are diagonal."""
    space = Tucker((4, 5, 3), (2, 3, 2))
    core, *means = space.factors(normal(*space.shape))
    if full_mode is None:
        means = [U * (torch.arange(U.shape[1]) == 0) for U in means]
    spreads = [covariances(*U.shape, seed=mode) for mode, U in enumerate(means)]
    masks = [torch.eye(rank) if full_mode is None else mode == full_mode for mode, rank in enumerate(space.ranks)]
    spreads, variances = list(map(torch.mul, spreads, masks)), 0.1 * normal(*core.shape, seed=4) ** 2
    noise = [1 + uniform(size).double() for size in space.sizes]
    moments = [U[:, :, None] * U[:, None] + C for U, C in zip(means, spreads, strict=True)]
    expected = torch.einsum("abc,xyz,iax,jby,kcz->ijk", core, core, *moments) + torch.einsum("i,j,k->ijk", *noise)
    expected += torch.einsum("abc,iaa,jbb,kcc->ijk", variances, *moments) - space.dense(space.pack(core, *means)) ** 2
    posterior = TuckerPosterior(core, variances, means, list(map(pack, spreads)), noise)
    assert relative_error(posterior.deviations(torch.ones(4, 5, 3).nonzero().T) ** 2, expected.flatten()) < 1e-12


def test_the_prior_of_rows_matches_a_dense_gaussian():
    means, spreads = torch.linalg.cholesky(autoregression(40, 0.9)) @ normal(40, 2) + 3, 0.1 * covariances(40, 2)
    prior = RowPrior.fitted(means, pack(spreads))
    assert 0.7 < prior.correlation < 0.97
    assert RowPrior.fitted(normal(200, 3), pack(covariances(200, 3))).correlation == 0
    joint = torch.kron(
        autoregression(40, prior.correlation) / (1 - prior.correlation**2), prior.precision.inverse().contiguous()
    )
    own = prior.strengths(40) * means @ prior.precision
    assert relative_error((own - prior.pulls(means)).flatten(), joint.inverse() @ (means - prior.mean).flatten()) < 1e-9
    gaussian = torch.distributions.MultivariateNormal
    pair = gaussian(means.flatten(), torch.block_diag(*spreads)), gaussian(prior.mean.repeat(40), joint)
    assert row_divergence(means, pack(spreads)) == pytest.approx(float(torch.distributions.kl_divergence(*pair)))


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_empty_rows_are_conditioned_on_their_neighbours(correlation):
    seen, means = torch.tensor([0, 0, 1, 1, 0, 0, 0, 1, 0, 1, 0]).bool(), normal(4, 2)
    K, (rows, spreads) = autoregression(11, correlation), bridged(means, seen, correlation)
    gain = K[~seen][:, seen] @ K[seen][:, seen].inverse()
    assert torch.equal(rows[seen], means)
    assert relative_error(rows[~seen], means.mean(0) + gain @ (means - means.mean(0))) < 1e-12
    shares = (K[~seen][:, ~seen] - gain @ K[seen][:, ~seen]).diagonal()
    assert relative_error(unpack(spreads), shares.view(-1, 1, 1) * means.T.cov()) < 1e-12


def test_slices_get_unequal_weights_only_for_unequal_noise():
    def weights(errors):
        return slice_weights(errors.square().sum(1), errors.pow(4).sum(1), errors.new_full((60,), 200))

    assert weights(normal(60, 200)).log().abs().max() < 0.1
    sizes = torch.logspace(-0.5, 0.5, 60).double()
    assert (weights(sizes[:, None] * normal(60, 200)) * sizes**2).log().std() < 0.15


def test_a_rows_covariance_is_that_of_a_dense_regression():
    data = masked(TRUTH, 0.5, noise=1e-3)
    model, samples = complete_tensor(data, (2, 3, 3), regularization=0), samples_of(data)
    space = Tucker(model.shape, model.ranks)
    state = TuckerSweeps(samples, seen_slices(samples)).around(space, [model.core, *model.factors])
    design = torch.einsum("abc,ia,jb->ijc", state.core, *state.means[:2])[~data[:, :, 7].isnan()]
    assert relative_error(unpack(state.covariances[2][7]), state.noise * (design.T @ design).inverse()) < 0.06
    assert state.freedom == pytest.approx(space.dim, rel=0.01)


def test_sweeps_lower_the_bound():
    model = complete_tensor(masked(TRUTH, 0.15, noise=0.5), 5)
    losses = [record.loss for record in model.result.history if record.phase == "sweeps"]
    assert len(losses) > 4 and losses == sorted(losses, reverse=True)


@pytest.mark.parametrize(
    ("mask_shape", "modes"),
    [((12, 13, 6, 5), None), ((12, 13, 1, 5), [0, 1, 3]), ((12, 13, 1, 1), [0, 1]), ((12, 1, 1, 1), None)],
)
def test_missing_blocks_are_told_from_scattered_gaps(mask_shape, modes):
    data = normal(12, 13, 6, 5).masked_fill((uniform(*mask_shape) < 0.4) | (normal(12, 13, 6, 5, seed=1) > 1), math.nan)
    blocks = Blocks.missing_from(samples_of(data))
    assert (blocks and blocks.modes) == modes


@pytest.mark.parametrize(
    "options", [{}, {"ranks": (2, 3, 3)}, {"ranks": 5}, {"ranks": 3, "regularization": 0.1}], ids=str
)
@pytest.mark.parametrize("mask_shape", [(24, 22, 20), (24, 22, 1)])
def test_intervals_cover_new_measurements(options, mask_shape):
    hidden = (uniform(*mask_shape) < 0.6).expand_as(NOISY)
    mean, std = everywhere(complete_tensor(NOISY.masked_fill(hidden, math.nan), **options))
    assert 0.87 < ((mean - NOISY).abs() < 1.645 * std)[hidden].double().mean() < 0.93


def test_intervals_follow_each_slices_noise():
    sizes = torch.logspace(-1.2, -0.2, 20).double()
    data = (TRUTH + sizes * normal(*TRUTH.shape, seed=3)).masked_fill(uniform(*TRUTH.shape) < 0.5, math.nan)
    assert (everywhere(complete_tensor(data))[1].mean((0, 1)) / sizes).log().abs().max() < 0.3


def test_an_empty_slice_is_as_uncertain_as_slices_differ():
    data = NOISY.clone()
    data[3:9] = math.nan
    mean, std = everywhere(complete_tensor(data))
    assert std[3:9].mean() > 2 * std[9:].mean()
    assert 0.8 < ((mean - NOISY).abs() < 1.645 * std)[3:9].double().mean() < 0.97


def test_an_empty_slice_of_an_ordered_mode_is_interpolated():
    time = torch.linspace(0, 6, 60).double()
    truth = normal(10, 9, 2) @ torch.stack([time.sin(), time.cos()])
    data = truth + 0.1 * normal(10, 9, 60, seed=1)
    data[:, :, 30] = math.nan
    assert rms((complete_tensor(data).dense() - truth)[:, :, 30]) < 0.1


@pytest.mark.parametrize("ranks", [None, (8, 8, 2)])
def test_noise_that_pixels_share_is_not_fitted(ranks):
    scene = normal(40, 2) @ normal(2, 45, seed=1)
    photo = (5 + scene + 0.7 * normal(40, 45, seed=2))[:, :, None] + 0.05 * normal(40, 45, 3, seed=3)
    hidden = (uniform(40, 45, 1) < 0.6).expand_as(photo)
    mean, std = everywhere(complete_tensor(photo.masked_fill(hidden, math.nan), ranks))
    assert rms((mean - photo)[hidden]) < 1.3 * 0.7
    assert std[hidden].mean() > std[~hidden].mean()
    assert 0.8 < ((mean - photo).abs() < 1.645 * std)[hidden].double().mean() < 0.97


def test_the_busy_part_of_a_picture_is_not_given_up_as_noise():
    random, (y, x) = np.random.default_rng(3), np.mgrid[:1:60j, :1:70j]
    discs = sum((np.hypot(y - a, x - b) < 0.1) * random.normal() for a, b in 0.6 * random.random((25, 2)))
    photo = 5 + (discs + 2 * y + np.sin(3 * x))[..., None] * [1, 0.9, 0.7] + 0.02 * random.normal(size=(60, 70, 3))
    hidden = np.broadcast_to(random.random((60, 70, 1)) < 0.7, photo.shape)
    data = np.where(hidden, np.nan, photo)
    by_channel = torch.stack([torchlr.complete(data[..., k], order=None).dense() for k in range(3)], 2)
    together, apart = (
        rms((fill - torch.tensor(photo))[hidden.copy()]) for fill in (complete_tensor(data).dense(), by_channel)
    )
    assert together < 0.6 * apart


@pytest.mark.filterwarnings("ignore:the fit does not beat")
def test_pure_noise_is_predicted_by_its_mean():
    data = masked(3 + normal(20, 20, 20), 0.2)
    assert rms(complete_tensor(data, 6).dense() - 3) < 0.25


def test_exact_data_has_no_doubt_and_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for data in (DATA, DATA * 0, DATA * 0 + 3):
            assert everywhere(complete_tensor(data, (2, 3, 3)))[1].max() < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": 1}, "leave-one-out.*ranks are too low"),
        ({"ranks": 1, "validation": 0.2}, "held-out.*ranks are too low"),
        ({"ranks": 2, "regularization": 1e4}, "regularization='auto'"),
    ],
)
def test_a_fit_that_slice_means_beat_warns(options, message):
    additive = normal(15, 1, 1) + normal(14, 1, seed=1) + normal(13, seed=2)
    with pytest.warns(UserWarning, match=message) as caught:
        complete_tensor(masked(additive, 0.5, noise=0.1), **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("scale", "dtype"), [(1e-30, torch.float64), (1e20, torch.float32), (1, torch.float32)])
def test_deviations_are_in_the_datas_units(scale, dtype):
    data = masked(TRUTH, 0.4, noise=0.3)
    std = everywhere(complete_tensor((scale * data).to(dtype), (2, 3, 3)))[1]
    assert std.dtype == dtype
    assert relative_error(std.double() / scale, everywhere(complete_tensor(data, (2, 3, 3)))[1]) < 0.01


def test_the_posterior_survives_files_pickles_and_moves(tmp_path):
    model = complete_tensor(NOISY.masked_fill(uniform(24, 22, 1) < 0.4, math.nan))
    model.save(tmp_path / "model")
    mean, std = everywhere(model)
    assert torch.allclose(mean, model.dense())
    for twin in (torchlr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert torch.equal(everywhere(twin)[1], std)
    assert relative_error(everywhere(model.to(torch.float32))[1], std) < 1e-5
    with simulated_device():
        assert relative_error(model.to(DEVICE).predict(1, 2, range(20), return_std=True)[1].cpu(), std[1, 2]) < 1e-12
    assert model.predict((1, 2, 3), return_std=True)[1] == pytest.approx(float(std[1, 2, 3]))
    assert model.predict([], return_std=True)[1].shape == (0,)


def test_a_model_without_a_posterior_says_so():
    old = torchlr.load(STORED / "tucker-0.1.safetensors")
    for model in (
        old,
        TensorModel(old.core, old.factors, old.result),
        pickle.loads(pickle.dumps(old)).to(torch.float32),
    ):
        with pytest.raises(ValueError, match="return_std needs a posterior"):
            model.predict(0, 0, 0, return_std=True)


def test_predictions_of_counts_are_not_negative(tmp_path):
    random = np.random.default_rng(0)
    counts = random.poisson(np.einsum("ir,jr,kr->ijk", *random.gamma(0.5, size=(3, 14, 2)))).astype(float)
    model = complete_tensor(np.where(random.random(counts.shape) < 0.5, np.nan, counts), 2)
    model.save(tmp_path / "model")
    plain = torch.einsum("abc,ia,jb,kc->ijk", model.core, *model.factors)
    assert plain.min() < 0
    for own in (model, torchlr.load(tmp_path / "model")):
        torch.testing.assert_close(own.dense(), plain.clamp_min(0))
        torch.testing.assert_close(own.predict(np.argwhere(counts >= 0)), plain.clamp_min(0).flatten())


def test_intervals_in_missing_fibres_are_as_wide_as_the_errors():
    random = np.random.default_rng(0)
    full = np.einsum("ir,jr,kr->ijk", *(random.random((n, 3)) for n in (20, 40, 10))) * random.lognormal(
        0, 0.8, (20, 1, 1)
    )
    full *= 1 + 0.02 * random.standard_t(2, (20, 40, 1)) + 0.005 * random.standard_normal(full.shape)
    hidden = np.broadcast_to(random.random((20, 40, 1)) < 0.3, full.shape)
    mean, std = complete_tensor(np.where(hidden, np.nan, full)).predict(np.argwhere(hidden), return_std=True)
    assert 0.8 < (abs(mean.numpy() - full[hidden]) < 1.645 * std.numpy()).mean() < 0.98
