"""Completion across processes, each of which holds only its own share of the entries.

torchrun --nproc-per-node 2 examples/distributed.py
"""

import os

import torch

import torchlr


def main() -> float:
    process, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    # A real program would read its own file here. Entries can be divided in any way.
    problem = torchlr.datasets.low_rank_matrix(1000, 800, rank=5, oversampling=6, noise=0.1)
    whole, own = problem.train, slice(process, None, processes)
    shard = torchlr.Observations(whole.rows[own], whole.cols[own], whole.values[own], whole.shape)

    model = torchlr.complete(shard, distributed=processes > 1, checkpoint="completion.checkpoint")

    print(f"Process {process} held {len(shard)} entries: rank {model.rank}, error {problem.error(model):.4f}")
    if processes > 1:
        torch.distributed.destroy_process_group()
    return problem.error(model)


if __name__ == "__main__":
    main()
