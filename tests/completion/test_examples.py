import runpy
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / name))["main"]()


def test_the_demo_completes_real_ratings_and_logs_its_curves(run):
    found = run("movielens.py")
    assert found["rmse"] < 0.89 and found["ndcg"] > 1.5 * found["popularity_ndcg"]
    events = EventAccumulator("runs/movielens").Reload()
    assert {"loss", "gradient_norm", "step", "rank", "singular_values/1", "noise"} <= set(events.Tags()["scalars"])
    assert len(events.Scalars("loss")) > 3


def test_closure(run):
    assert run("closure.py") < 1e-9


def test_distributed_on_one_process(run):
    assert run("distributed.py") < 0.06
