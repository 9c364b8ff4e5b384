import pytest


def test_low_rank_network(run_example):
    outcome = run_example("low_rank_network")
    assert outcome["accuracy"] > 0.95 and 4000 < outcome["size"] <= 4500


def test_compress_and_fine_tune(run_example):
    outcome = run_example("compress_and_fine_tune")
    assert outcome["fine-tuned"] > max(outcome["compressed"], outcome["dense"] - 0.03) and outcome["size"] < 0.2


def test_transformer_adapters(run_example):
    losses = run_example("transformer_adapters")
    assert losses["merged"] == pytest.approx(losses["adapted"], rel=1e-4) and losses["adapted"] < 0.95 * losses["base"]


def test_minibatch_recommender(run_example):
    assert run_example("minibatch_recommender")["error"] < 0.37


def test_compress_language_model(run_example):
    found = run_example("compress_language_model", ["--ratio", "0.3", "--steps", "20"])
    assert found["loaded"] == found["refined"] < found["compressed"] < 1.3 * found["dense"]
