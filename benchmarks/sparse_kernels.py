"""`squared_error` with its backward on both back ends, beside one of torch's CSR x dense products.

python benchmarks/sparse_kernels.py
"""

import warnings

import numpy as np
import torch
from common import table, timed

import torchlr

PROBLEMS = [(32_000, 5, 8), (10_000, 10, 3), (8_000, 40, 3)]


def measure(side: int, rank: int, oversampling: int) -> list[str]:
    problem = torchlr.datasets.low_rank_matrix(side, side, rank, oversampling)
    data, G, H = problem.train, (problem.G + 1).requires_grad_(), problem.H.clone().requires_grad_()
    S = torch.sparse_coo_tensor(torch.stack([data.rows, data.cols]), data.values, data.shape).to_sparse_csr()
    # torch makes 64-bit indices, and its CPU product converts them at each call. S32 spares it that.
    S32 = torch.sparse_csr_tensor(S.crow_indices().int(), S.col_indices().int(), S.values(), S.shape)

    def loss_and_gradients(backend: str) -> None:
        G.grad = H.grad = None
        with torchlr.sparse.use_backend(backend):
            data.squared_error(G, H).backward()

    contenders = [lambda: loss_and_gradients("native"), lambda: loss_and_gradients("torch")]
    contenders += [lambda: S @ problem.H, lambda: S32 @ problem.H]
    rounds = [[timed(contender, 5)[0] for contender in contenders] for _ in range(20)]
    native, portable, product, product32 = times = 1e3 * np.median(rounds, axis=0)
    ratios = portable / native, native / product, native / product32
    name = f"{side}², rank {rank}, {len(data) / 1e6:.1f}M"
    return [name, *(f"{time:.1f}" for time in times), *(f"{ratio:.2f}" for ratio in ratios)]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Sparse")
    header = ["problem", "native ms", "torch.sparse ms", "product ms", "int32 product ms"]
    header += ["torch.sparse / native", "native / product", "native / int32 product"]
    print(table(header, [measure(*problem) for problem in PROBLEMS]))
