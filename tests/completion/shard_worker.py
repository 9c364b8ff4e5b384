"""One process of the distributed tests: it fits every case on its own share, and saves what it predicts."""

import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import torch

import torchlr
from torchlr.datasets import low_rank_matrix

NOISY, EXACT = low_rank_matrix(90, 70, 3, 6, noise=0.2), low_rank_matrix(90, 70, 3, 5)


def sensors_in_rows():
    """Rows on different scales, with entries in a band."""
    problem = low_rank_matrix(60, 60, 2, 5)
    rows, cols = ((torch.arange(60)[:, None] - torch.arange(60)).abs() < 14).nonzero().T
    noise = 0.1 * torch.randn(len(rows), generator=torch.Generator().manual_seed(0))
    values = ((problem.G @ problem.H.T)[rows, cols] + noise) * 3.0 ** (rows % 5)
    return SimpleNamespace(train=torchlr.Observations(rows, cols, values, (60, 60)))


CASES = {
    "sensors in rows": (sensors_in_rows(), {"rank": 2}),
    "learned": (NOISY, {}),
    "validated": (NOISY, {"validation": NOISY.test}),
    "labels": (NOISY, {}),
    "weights": (NOISY, {"rank": 3, "regularization": 0.5}),
    "found rank": (EXACT, {}),
    "trust regions": (NOISY, {"rank": 3, "regularization": 0, "geometry": "polar", "optimizer": "rtr"}),
    "growth": (EXACT, {"regularization": 0, "rank_strategy": "grow", "geometry": "embedded", "init": "lmafit"}),
    "stochastic": (EXACT, {"rank": 3, "regularization": 0, "optimizer": "rsgd", "tol": 1e-9}),
}


def fit(name, begin=0.0, end=1.0, **extra):
    """The predictions and their deviations, from the entries between two fractions of the list."""
    problem, options = CASES[name]

    def share(data):
        part = slice(round(begin * len(data)), round(end * len(data)))
        rows, cols, values = data.rows[part], data.cols[part], data.values[part]
        if name == "labels":
            return [f"user {row}" for row in rows.tolist()], 5 * cols, values
        return torchlr.Observations.shard(rows, cols, values, data.shape, 1 + rows % 3 if name == "weights" else None)

    options = {**options, **({"validation": share(options["validation"])} if "validation" in options else {})}
    model = torchlr.complete(share(problem.train), **options, **extra)
    return torch.stack(model.predict(model.row_ids[:, None], model.col_ids, return_std=True))


def recommend(begin=0.0, end=1.0, **extra):
    """Scores from clicks, of which some are repeated on another process."""
    chosen = (NOISY.G @ NOISY.H.T > 0.5).nonzero()
    pairs = torch.cat([chosen, chosen[:50]])[round(begin * (len(chosen) + 50)) : round(end * (len(chosen) + 50))]
    G, H = torchlr.recommender(tuple(pairs.T), 6, confidence=2, **extra).factors()
    return G @ H.T


def main(folder, *cuts):
    process = int(os.environ["RANK"])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background inherits "ignore".
    bounds = [float(cut) for cut in cuts[process : process + 2]]
    results = {name: fit(name, *bounds, distributed=True) for name in CASES}
    results["recommender"] = recommend(*bounds, distributed=True)

    def die(snapshot):
        if snapshot.iteration == 4:
            raise RuntimeError("power cut")

    saving = {"distributed": True, "checkpoint": Path(folder) / f"checkpoint {process}", "checkpoint_seconds": 0}
    try:
        fit("found rank", *bounds, callbacks=[die], **saving)
    except RuntimeError:
        results["resumed"] = fit("found rank", *bounds, **saving)
    try:
        torchlr.complete(([0], [0], [torch.nan if process == 1 else 1.0]), distributed=True)
    except ValueError as error:
        results["error"] = str(error)

    results["halts"] = []
    for halt in (lambda: True, lambda: signal.raise_signal(signal.SIGINT)):
        on_one = [lambda snapshot, halt=halt: snapshot.iteration == 2 and process == 1 and halt()]
        own = [part[process::3] for part in (NOISY.train.rows, NOISY.train.cols, NOISY.train.values)]
        result = torchlr.complete(tuple(own), distributed=True, callbacks=on_one).result
        results["halts"].append((result.status.name, result.iterations))
    torch.save(results, Path(folder) / f"{process}.pt")
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
