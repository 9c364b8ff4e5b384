"""The examples of tensor completion, eigenspaces and Gramians."""

import math
import runpy
from pathlib import Path

import pytest


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    return lambda name: runpy.run_path(str(Path(__file__).parents[2] / "examples" / name))["main"]()


def test_hyperspectral(run):
    assert run("hyperspectral.py") < 0.02
    assert Path("hyperspectral.png").stat().st_size > 0


def test_vibration_modes(run):
    values = run("vibration_modes.py")
    # The first is the classical 9.6397; the third mode is that of each unit square.
    assert values[0] == pytest.approx(9.6397, rel=3e-3) and values[2] == pytest.approx(2 * math.pi**2, rel=1e-3)
    assert Path("vibration_modes.png").stat().st_size > 0


def test_heat_gramian(run):
    assert run("heat_gramian.py") < 1e-6
