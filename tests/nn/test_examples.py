import runpy
from pathlib import Path

import pytest


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))["main"]()


def test_low_rank_network(run):
    outcome = run("low_rank_network")
    assert outcome["accuracy"] > 0.95 and 4000 < outcome["size"] <= 4500


def test_compress_and_fine_tune(run):
    outcome = run("compress_and_fine_tune")
    assert outcome["fine-tuned"] > max(outcome["compressed"], outcome["dense"] - 0.03) and outcome["size"] < 0.2


def test_transformer_adapters(run):
    losses = run("transformer_adapters")
    assert losses["merged"] == pytest.approx(losses["adapted"], rel=1e-4) and losses["adapted"] < 0.95 * losses["base"]


def test_minibatch_recommender(run):
    assert run("minibatch_recommender")["error"] < 0.37
