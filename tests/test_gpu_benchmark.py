"""`make gpu`, on tiny problems and the CPU."""

import runpy
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/gpu.md").read_text("utf-8")


@pytest.fixture
def run(monkeypatch):
    """Runs a script in this process, since a new one would spend most of its time on imports."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "benchmarks" / name), run_name="__main__")

    return script


@pytest.fixture
def manual(tmp_path):
    (path := tmp_path / "gpu.md").write_text(PAGE, "utf-8")
    return path


def test_the_manual_gets_a_row_for_each_job_and_keeps_its_text(run, manual, tmp_path):
    for part in ("complete", "recommender", "optimizers", "layers", "compress"):
        run("gpu_jobs.py", part, tmp_path / f"{part}.jsonl", "--tiny")
    run("gpu.py", "--out", tmp_path, "--manual", manual, "--tiny", "--parts", "kernels")
    before, _, rest = manual.read_text("utf-8").partition("<!-- measured -->\nNo GPU, torch")
    measured, _, after = rest.partition("<!-- end -->")
    assert PAGE.startswith(before) and PAGE.endswith(after) and after
    assert all(job in measured for job in ("sampled product", "one sweep", "`recommender`", ".step`", "`compress`"))


def test_a_part_past_its_limit_is_stopped_and_the_next_one_runs(run, manual, tmp_path, capsys):
    with pytest.raises(SystemExit, match="not all parts passed"):
        run(
            "gpu.py", "--out", tmp_path, "--manual", manual, "--tiny", "--parts", "kernels", "compress", "--limit", 0.01
        )
    assert capsys.readouterr().out.count("stopped after 0.01 s") == 2 and manual.read_text("utf-8") == PAGE


def test_without_a_gpu_it_says_so(run, manual, tmp_path):
    with pytest.raises(SystemExit, match="no CUDA device"):
        run("gpu.py", "--out", tmp_path, "--manual", manual)
    assert manual.read_text("utf-8") == PAGE
