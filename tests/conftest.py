import atexit
import gc
import os
import runpy
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

os.environ["HF_HUB_OFFLINE"] = "1"
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it once, when it is imported.


def pytest_collection():
    gc.disable()  # Imports make millions of objects that stay, and searching them for garbage takes seconds.


def pytest_collection_finish():
    gc.freeze()
    gc.enable()
    atexit.register(gc.unfreeze)  # Or Triton reports its objects as leaked.


@pytest.fixture(autouse=True)
def _one_thread_and_one_seed():
    # Test problems are too small for threads to pay, and test workers already fill the cores.
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name, *args: runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))["main"](*args)
