import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.catalogue import generator, normal
from torchlr import ManifoldParameter, optim
from torchlr import geometry as g


@pytest.fixture
def problem():
    space = g.TwoFactor(8, 6, 2)
    W = ManifoldParameter(space.random(generator(), torch.float64), space)
    return W, lambda: (W.dense() - normal(8, 6, seed=1)).square().sum()


def test_tensorboard_reads_back_the_history(problem, tmp_path, capsys):
    W, loss = problem
    first = loss().item()
    result = optim.minimize(loss, [W], max_iter=5, log_dir=tmp_path, progress=True)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.value for event in events.Scalars("loss")] == pytest.approx([r.loss for r in result.history])
    assert events.Scalars("singular_values/2")[-1].value == pytest.approx(torch.linalg.svdvals(W.dense())[1].item())
    assert {"gradient_norm", "step", "rank"} <= set(events.Tags()["scalars"])
    assert (result.history[0].loss, result.loss) == (first, loss().item())
    assert result.status is optim.Status.MAX_ITERATIONS and result.iterations == 5
    assert "max iterations" in capsys.readouterr().err


def test_a_callback_stops_the_run(problem):
    W, loss = problem
    result = optim.minimize(loss, [W], callbacks=[lambda snapshot: snapshot.iteration == 3])
    assert result.status is optim.Status.STOPPED and result.iterations == 3


def test_early_stopping_returns_the_best_point(problem):
    (W, loss), errors = problem, iter([3, 2, 1, 2, 2, 2])
    result = optim.minimize(loss, [W], callbacks=[optim.EarlyStopping(lambda: next(errors), patience=2)])
    assert result.status is optim.Status.EARLY_STOPPED and result.iterations == 4
    assert result.loss == result.history[2].loss == loss().item()


def test_an_interrupt_in_a_line_search_keeps_the_last_iterate(problem):
    (W, loss), calls = problem, iter(range(6))

    def interrupted():
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return loss()

    result = optim.minimize(interrupted, [W])
    assert result.status is optim.Status.INTERRUPTED
    assert result.loss == loss().item() < result.history[0].loss
