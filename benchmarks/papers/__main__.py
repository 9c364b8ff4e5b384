"""Rerun the papers' completion experiments, print their tables and draw their convergence plots.

python benchmarks/papers [NAME ...] [--data DIR] [--out DIR] [--shrink N]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import table

from papers import mishra, quotients, vandereycken
from papers.report import Setting, draw

EXPERIMENTS = {
    experiment.__name__.replace("_", "-"): experiment
    for module in (mishra, quotients, vandereycken)
    for experiment in module.EXPERIMENTS
}


def main() -> None:
    listing = "\n".join(f"  {name:16}{run.__doc__.splitlines()[0]}" for name, run in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"experiments:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="the experiments to run (default: all)")
    parser.add_argument("--data", type=Path, help="the folder that holds ml-1m/ratings.dat.xz")
    parser.add_argument("--out", type=Path, default=Path("build/papers"), help="where tables and plots go")
    parser.add_argument("--shrink", type=int, default=1, help="divide sizes and repeats by this, for a quick look")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in EXPERIMENTS]:
        parser.error(f"unknown experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    if "movielens" in arguments.names and arguments.data is None:
        parser.error("movielens needs --data")
    arguments.out.mkdir(parents=True, exist_ok=True)
    # Several experiments ask on purpose for more rank than the data determines.
    warnings.filterwarnings("ignore", "the data cannot determine|unknown ids")

    for name in arguments.names or EXPERIMENTS:
        if name == "movielens" and arguments.data is None:
            print("movielens is skipped: it needs --data\n")
            continue
        started = time.process_time()
        report = EXPERIMENTS[name](Setting(arguments.shrink, arguments.data))
        title = EXPERIMENTS[name].__doc__.splitlines()[0]
        text = f"## {name}\n\n{title}\n\n{table(report.header, report.rows)}\n"
        (arguments.out / f"{name}.md").write_text(text, encoding="utf-8")
        draw(report.panels, arguments.out / f"{name}.png")
        print(f"{text}\n({time.process_time() - started:.0f} s of CPU time)\n", flush=True)


if __name__ == "__main__":
    main()
