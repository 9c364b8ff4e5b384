"""DDP and FSDP2 on two local processes. They start once and run every case of two_processes.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.nn.two_processes import CASES


def test_two_processes_train_as_one(tmp_path):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command, root = [sys.executable, "-m", "tests.nn.two_processes", tmp_path], Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=os.environ | loopback, check=True, timeout=400)
    for rank in "01":
        outcomes = json.loads((tmp_path / f"{rank}.json").read_text())
        failures = [f"{name}\n{outcomes[name]}" for name in CASES if outcomes[name] != "passed"]
        assert not failures, "\n".join(failures)
