"""`make gpu`, on tiny problems and the CPU."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/gpu.md").read_text("utf-8")


def run(folder, *options):
    (manual := folder / "gpu.md").write_text(PAGE, "utf-8")
    command = [sys.executable, ROOT / "benchmarks/gpu.py", "--out", folder, "--manual", manual, *options]
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "CUDA_VISIBLE_DEVICES": ""})
    return done, manual.read_text("utf-8")


def test_the_manual_gets_a_row_for_each_job_and_keeps_its_text(tmp_path):
    parts = "kernels", "complete", "recommender", "optimizers", "layers", "compress"
    done, page = run(tmp_path, "--tiny", "--parts", *parts)
    assert done.returncode == 0, done.stdout + done.stderr
    before, _, rest = page.partition("<!-- measured -->\nNo GPU, torch")
    measured, _, after = rest.partition("<!-- end -->")
    assert PAGE.startswith(before) and PAGE.endswith(after) and after
    assert all(job in measured for job in ("sampled product", "one sweep", "`recommender`", ".step`", "`compress`"))


def test_a_part_past_its_limit_is_stopped_and_the_next_one_runs(tmp_path):
    done, page = run(tmp_path, "--tiny", "--parts", "kernels", "compress", "--limit", "0.01")
    assert done.returncode and done.stdout.count("stopped after 0.01 s") == 2 and page == PAGE


def test_without_a_gpu_it_says_so(tmp_path):
    done, page = run(tmp_path)
    assert done.returncode and "no CUDA device" in done.stderr and page == PAGE
