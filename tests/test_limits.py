"""Memory limits, full disks, pipes and Ctrl-C: each ends cleanly, and loses nothing."""

import errno
import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import torchlr
from torchlr import _memory
from torchlr._files import replacing

resource = pytest.importorskip("resource")


@pytest.fixture(scope="module")
def model():
    return torchlr.complete(torchlr.datasets.low_rank_matrix(30, 20, 2).train)


def test_a_model_is_sent_through_a_pipe_and_does_not_replace_it(model, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_bytes)
        model.save(pipe)
        (tmp_path / "copy").write_bytes(received.result())
    assert stat.S_ISFIFO(pipe.stat().st_mode) and torchlr.load(tmp_path / "copy").dense().equal(model.dense())


def test_a_failed_write_names_the_file_and_keeps_the_old_one(model, tmp_path):
    (path := tmp_path / "model").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            model.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce it")
def test_the_limit_of_the_process_counts_less_what_it_has_mapped():
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 500_000_000, limits[1]))
    try:
        _memory.require_memory(4e8, "this")
        with pytest.raises(ValueError, match=r"this needs about 0.6 GB .* \(ulimit\) leaves 0.5 GB"):
            _memory.require_memory(6e8, "this")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def test_a_save_removes_what_a_killed_one_left(model, tmp_path):
    program = "import os, sys; from torchlr._files import replacing\nwith replacing(sys.argv[1]): os._exit(9)"
    subprocess.run([sys.executable, "-c", program, path := tmp_path / "model"])
    assert len(list(tmp_path.iterdir())) == 1 and not path.exists()
    with replacing(path) as partial:  # One that is still being written stays.
        model.save(path)
        assert partial.exists()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("group", "file"), [("0::/jobs/7", "jobs/memory.max"), ("4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes")]
)
def test_the_limit_of_a_nested_control_group_counts(tmp_path, monkeypatch, group, file):
    (tmp_path / "cgroup").write_text(group)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("300000000\n")
    monkeypatch.setattr(_memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"this container has 0\.3 GB"):
        _memory.require_memory(4e8, "this")


def test_ctrl_c_while_torch_is_imported_ends_in_one_line(tmp_path):
    (tmp_path / "torch.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    program = "import sys; from torchlr.cli import main; sys.path.insert(0, sys.argv[1]); main(['impute', 'x'])"
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job ignores it.
    )
    assert (done.returncode, done.stderr) == (130, "torchlr: error: interrupted\n")
