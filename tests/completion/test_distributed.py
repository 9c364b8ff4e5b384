"""Several processes match one, and a killed run resumes."""

import errno
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchlr
from tests.completion import shard_worker
from torchlr.datasets import low_rank_matrix

ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(torchlr.__file__).parents[1])}


def test_processes_match_one_process(tmp_path):
    cuts = 0, 0, 0.15, 1  # One share is empty, and the others are uneven.
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", f"--nproc-per-node={len(cuts) - 1}"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command = [sys.executable, *launch, shard_worker.__file__, tmp_path, *map(str, cuts)]
    subprocess.run(command, check=True, timeout=400, env=ENVIRONMENT | loopback)
    first, *others = (torch.load(tmp_path / f"{process}.pt") for process in range(len(cuts) - 1))
    for name in shard_worker.CASES:
        assert (first[name] - shard_worker.fit(name)).abs().max() < 1e-6, name
        assert all(torch.equal(first[name], other[name]) for other in others), name
    assert all((found["recommender"] - shard_worker.recommend()).abs().max() < 1e-3 for found in (first, *others))
    assert (first["resumed"] - first["found rank"])[0].abs().max() < 1e-6
    assert all(found["halts"] == [("STOPPED", 2), ("INTERRUPTED", 2)] for found in (first, *others))
    assert "process 1 failed" in first["error"] and "entry 0 is nan" in others[0]["error"]


KILLED = """
import os, sys, torchlr
data = torchlr.datasets.low_rank_matrix(90, 70, 3, 6, noise=0.2).train
die = lambda snapshot: snapshot.iteration == 4 and os._exit(9)
torchlr.complete(data, checkpoint=sys.argv[1], checkpoint_seconds=0, callbacks=[die])
"""


def test_a_killed_run_resumes_to_the_same_accuracy(tmp_path):
    problem, path = low_rank_matrix(90, 70, 3, 6, noise=0.2), tmp_path / "checkpoint"
    assert subprocess.run([sys.executable, "-c", KILLED, path], env=ENVIRONMENT).returncode == 9
    with pytest.raises(ValueError, match="not a checkpoint of this data"):
        torchlr.complete(problem.test, checkpoint=path)
    whole, resumed = torchlr.complete(problem.train), torchlr.complete(problem.train, checkpoint=path)
    assert resumed.result.history[0].loss == pytest.approx(whole.result.history[4].loss, rel=0.01)
    assert problem.error(resumed) == pytest.approx(problem.error(whole), rel=0.01)
    assert not path.exists()


def test_a_full_disk_at_a_checkpoint_does_not_lose_the_fit(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    data = shard_worker.NOISY.train
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="checkpoint was not written.*No space left"):
        model = torchlr.complete(data, checkpoint=tmp_path / "fit", checkpoint_seconds=0)
    assert torch.equal(model.dense(), torchlr.complete(data).dense()) and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("regularization", "numbers"), [(0, 3), ("auto", 4 * 5 // 2 + 2 * 3 + 5)])
def test_an_iteration_exchanges_what_the_manual_says(monkeypatch, regularization, numbers):
    sent, marks = [], []
    monkeypatch.setattr("torch.distributed.all_reduce", lambda tensor, *_: sent.append(tensor.numel()))
    monkeypatch.setattr("torchlr.completion._distributed.join", lambda data, device: None)
    monkeypatch.setattr("torchlr.completion._distributed.agree", lambda read, settings: read())
    data, callbacks = shard_worker.NOISY.train, [lambda _: marks.append(sum(sent))]
    torchlr.complete(data, 3, regularization=regularization, distributed=True, callbacks=callbacks)
    assert (marks[-1] - marks[-2]) // sum(data.shape) == numbers
