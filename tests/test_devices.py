"""Nothing is made on the wrong device, and the host seldom waits: on a simulated GPU, and a real one if present."""

import contextlib
import itertools

import pytest
import torch

from tests.catalogue import GEOMETRIES, generator, normal, over, relative_error
from tests.simulated_device import DEVICE, simulated_device
from torchlr import complete
from torchlr.datasets import low_rank_matrix

NOISY, EXACT = low_rank_matrix(60, 55, 2, 6, noise=0.2), low_rank_matrix(40, 30, 2, 6)
PLAIN = {"rank": 2, "regularization": 0}
no_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
every_device = pytest.mark.parametrize("device", [DEVICE, pytest.param(torch.device("cuda"), marks=no_gpu)], ids=str)


def running_on(device):
    return simulated_device() if device == DEVICE else contextlib.nullcontext()


@every_device
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (NOISY, {"validation": NOISY.test}),
        (NOISY, {"rank": 2, "regularization": 0.5, "geometry": "polar", "optimizer": "rtr", "validation": 0.1}),
        (EXACT, {}),
        (EXACT, {**PLAIN, "init": "annealed", "optimizer": "rlbfgs"}),
        (EXACT, {**PLAIN, "init": "submatrix", "optimizer": "rsgd", "max_iter": 3}),
        (EXACT, {**PLAIN, "init": "lmafit", "geometry": "embedded", "rank_strategy": "grow"}),
    ],
)
def test_completion_matches_the_cpu(device, problem, options):
    def use(model):
        wider = model.fold_in(([0, 70, 70], [60, 1, 2], [1.0, 2, 3]))
        return wider.dense(), wider.predict([70], [3], return_std=True)[1], wider.recommend([0, 70], 3)[1]

    options = {"max_iter": 4 if options else 30, **options}
    expected = use(complete(problem.train, **options))
    with running_on(device):
        results = use(complete(problem.train, device=device, **options))
        assert all(result.device.type == device.type for result in results)
        results = [result.cpu() for result in results]
    assert max(relative_error(*pair) for pair in zip(results, expected, strict=True)) < 1e-3


@every_device
@over(GEOMETRIES)
def test_geometries_match_the_cpu(device, space):
    def step(device):
        x, egrad = space.random(generator(), torch.float64, device), normal(*space.shape).to(device)
        u = space.project(x, space.gradient(x, egrad))
        y = space.retract(x, 1e-3 * space.hessian(x, egrad, egrad, u))
        return space.norm(y, space.transport(x, y, u)).cpu()

    with running_on(device):
        actual = step(device)
    # On a real GPU a decomposition may choose other signs, and so another random point.
    assert relative_error(actual, step("cpu")) < 1e-10 if device == DEVICE else actual.isfinite()


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 24), (PLAIN, 12), ({**PLAIN, "geometry": "two_factor"}, 9), ({**PLAIN, "geometry": "three_factor"}, 13)],
)
def test_an_iteration_waits_for_the_device_a_few_times(options, most):
    marks = []
    with simulated_device() as counter:
        complete(NOISY.train, device=DEVICE, max_iter=9, callbacks=[lambda _: marks.append(counter.waits)], **options)
    waits = sorted(after - before for before, after in itertools.pairwise(marks))
    assert 0 < waits[len(waits) // 2] <= most
