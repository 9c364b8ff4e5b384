"""The papers' experiments at a small size, where their conclusions must already hold."""

import runpy
import sys
from pathlib import Path

import pytest

from torchlr import complete
from torchlr.datasets import low_rank_matrix


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Run one experiment, and return its table as a mapping from each row's first cell to the others."""

    def run(name):
        monkeypatch.setattr(sys, "path", sys.path.copy())
        monkeypatch.setattr(sys, "argv", ["papers", name, "--shrink", "40", "--out", str(tmp_path)])
        runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/papers/__main__.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 1000
        lines = (tmp_path / f"{name}.md").read_text("utf-8").splitlines()
        rows = [line.strip("| ").split(" | ") for line in lines if line.startswith("|")]
        return {row[0]: row[1:] for row in rows[2:]}

    return run


def test_the_natural_metric_ignores_imbalance_and_the_euclidean_one_suffers(experiment):
    rows = experiment("balance")
    assert rows["1"][0] == rows["4"][0] and rows["1"][1].isdigit() and rows["4"][1].startswith("(")


def test_trust_regions_converge_superlinearly_on_every_geometry(experiment):
    rows = experiment("trust-regions")
    assert len(rows) == 5
    for iterations, _, residuals in rows.values():
        *_, first, second, third = map(float, residuals.split(", "))
        assert int(iterations) <= 40 and third / second < second / first / 3


def test_the_error_under_noise_is_the_published_share_of_it(experiment):
    rows = experiment("noise")
    assert all(float(rows[level][3]) == pytest.approx(0.72, abs=0.03) for level in ("0.01", "1e-06", "1e-10"))


def test_lrgeomcg_survives_the_transient_from_a_random_start():
    # Without restarts, conjugate directions drive this instance away from the solution.
    problem = low_rank_matrix(8000, 8000, 10, 3)
    options = {"geometry": "embedded", "init": "random", "rank_strategy": "fixed", "regularization": 0}
    assert problem.error(complete(problem.train, 10, tol=1e-3, max_iter=100, **options)) < 1e-2
