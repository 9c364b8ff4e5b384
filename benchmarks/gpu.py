"""Runs the device tests, times torchlr on a GPU, and writes the table of docs/gpu.md. It needs no network.

make gpu
python benchmarks/gpu.py [--parts kernels complete ...] [--out DIR] [--manual FILE]
python benchmarks/gpu.py --tiny --manual FILE    # small problems on the CPU, only to check this script

Each part runs in a process of its own, within a time limit, and adds each row to DIR/PART.jsonl as it is measured.
The table has the rows of all files there, so parts can be run again one at a time.
"""

import argparse
import contextlib
import importlib.metadata
import importlib.util
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from common import table

ROOT = Path(__file__).resolve().parents[1]
# The seconds that each part may take. With the build they come to less than eight minutes.
LIMITS = {"tests": 130, "kernels": 40, "complete": 100, "recommender": 40}
LIMITS |= {"optimizers": 35, "layers": 40, "compress": 35}
BUILD_LIMIT = 55
TABLE = re.compile(r"(?<=<!-- measured -->\n).*?(?=<!-- end -->)", re.S)


def run(arguments: list[str], limit: float, log: Path, **environment: str) -> str:
    """How Python ended with these arguments: "" if it went well."""
    path = os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])])
    options = {"cwd": ROOT, "env": {**os.environ, "PYTHONPATH": path, **environment}, "start_new_session": True}
    with log.open("w") as output:
        process = subprocess.Popen([sys.executable, "-u", *arguments], stdout=output, stderr=output, **options)
        try:
            return "failed" if process.wait(limit) else ""
        except subprocess.TimeoutExpired:
            return f"stopped after {limit:g} s"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # Its workers too, or they would disturb the next part.


def run_part(name: str, out: Path, tiny: bool, limit: float) -> str:
    log = out / f"{name}.log"
    if name != "tests":
        arguments = [str(ROOT / "benchmarks/gpu_jobs.py"), name, str(out / f"{name}.jsonl"), *["--tiny"] * tiny]
        with tempfile.TemporaryDirectory() as empty:  # A first call must compile its kernels, as on a new machine.
            return run(arguments, limit, log, TRITON_CACHE_DIR=empty)
    workers = ["-n", "auto", "--maxprocesses", "8"] if importlib.util.find_spec("xdist") else []
    files = ["tests/test_devices.py", "tests/test_entry_points.py", "tests/sparse/test_triton.py"]
    files += ["tests/optim/test_waiting.py", "tests/optim/test_replay.py"]
    return run(["-m", "pytest", "-q", "--tb=short", "-m", "gpu", *workers, *files], limit, log, OMP_NUM_THREADS="1")


def report(out: Path, tiny: bool) -> str:
    """The conditions, and for each job its milliseconds and how many times as long the others take."""

    def cell(seconds: float | None, own: float | None = None) -> str:
        if seconds is None:
            return ""
        shown = f"{float(f'{1e3 * seconds:.3g}'):,g}"
        return shown if own is None else f"{shown} ({seconds / own:{'#.2g' if seconds < 9.95 * own else '.0f'}}×)"

    files = [path for name in LIMITS if (path := out / f"{name}.jsonl").exists()]
    found = [json.loads(line) for path in files for line in path.read_text("utf-8").splitlines()]
    rows = [[row["job"], cell(row["own"]), *(cell(row.get(k), row["own"]) for k in ("peer", "cpu"))] for row in found]
    card = "No GPU" if tiny else torch.cuda.get_device_name()
    triton = f"Triton {importlib.metadata.version('triton')}" if importlib.util.find_spec("triton") else "no Triton"
    conditions = f"{card}, torch {torch.__version__}, {triton}, beside {torch.get_num_threads()} CPU threads."
    return f"{conditions}\n\n{table(['job', 'torchlr, ms', 'baseline on the same card', 'torchlr on the CPU'], rows)}\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=list(LIMITS), default=list(LIMITS))
    parser.add_argument("--out", type=Path, default=ROOT / "runs/gpu")
    parser.add_argument("--manual", type=Path, help="the page whose table is replaced; by default docs/gpu.md")
    parser.add_argument("--limit", type=float, help="seconds for each part, in place of its own")
    parser.add_argument("--tiny", action="store_true")
    arguments = parser.parse_args()
    if not (arguments.tiny or torch.cuda.is_available()):
        sys.exit(f"There is no CUDA device for torch {torch.__version__} in {sys.executable}, so nothing was measured.")
    (out := arguments.out.resolve()).mkdir(parents=True, exist_ok=True)
    if not list((ROOT / "torchlr/sparse").glob("_kernels*.so")):
        print("Building the native kernels:", end=" ", flush=True)
        print(run(["setup.py", "build_ext", "--inplace"], BUILD_LIMIT, out / "build.log") or "done")
    faults = []
    for name in arguments.parts:
        faults.append(fault := run_part(name, out, arguments.tiny, arguments.limit or LIMITS[name]))
        last = (out / f"{name}.log").read_text("utf-8").strip().rpartition("\n")[2]
        print(f"{name}: {fault}, see {out / name}.log" if fault else f"{name}: {last}", flush=True)
    print(f"\n{(text := report(out, arguments.tiny))}")
    if any(faults):
        sys.exit("The manual is unchanged, since not all parts passed.")
    if manual := arguments.manual or (None if arguments.tiny else ROOT / "docs/gpu.md"):
        manual.write_text(TABLE.sub(lambda _: text, manual.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
