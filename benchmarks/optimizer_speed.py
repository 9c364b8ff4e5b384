"""The cost of an optimizer's step on many small points, beside AdamW's and geoopt's.

python benchmarks/optimizer_speed.py adapters
python benchmarks/optimizer_speed.py batches

The cases take turns, to share the machine's busy moments. Times are means, since `RAdamW` decomposes only at some
steps.
"""

import argparse
import copy
import statistics
import time
from collections.abc import Callable

import torch
from common import table
from torch import nn
from torch.optim import AdamW, Optimizer

import torchlr
from torchlr import geometry
from torchlr.optim import RAdamW, RMuon

# For each name: the optimizer, and what leaves its gradients.
Cases = dict[str, tuple[Optimizer, Callable[[], None]]]


def compare(title: str, cases: Cases, steps: int, unmeasured: int) -> list[list[str]]:
    """Rows of milliseconds a step, and ratios to the first case."""
    seconds: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(unmeasured + steps):
        for name, (optimizer, backward) in cases.items():
            optimizer.zero_grad()
            backward()
            started = time.perf_counter()
            optimizer.step()
            seconds[name].append(time.perf_counter() - started)
    means = {name: statistics.mean(each[unmeasured:]) for name, each in seconds.items()}
    peer = next(iter(means.values()))
    return [[title, name, f"{1e3 * mean:.2f}", f"{mean / peer:.2f}"] for name, mean in means.items()]


def adapters(steps: int, lr: float) -> list[list[str]]:
    """A Llama of 32 layers and width 128, with 224 adapters of rank 8. The first eight steps are left out."""
    import peft
    import transformers

    sizes = {"hidden_size": 128, "intermediate_size": 352, "num_hidden_layers": 32, "num_attention_heads": 4}
    base = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=256, **sizes))

    def case(model: nn.Module, make: Callable[..., Optimizer]) -> tuple[Optimizer, Callable[[], None]]:
        def backward() -> None:
            ids = torch.randint(256, (1, 16))
            model(ids, labels=ids).loss.backward()

        trainable = [p for p in model.parameters() if p.requires_grad]
        return make(model if make in (RAdamW, RMuon) else trainable, lr), backward

    optimizers = {
        "AdamW, foreach": lambda *arguments: AdamW(*arguments, foreach=True),
        "AdamW, fused": lambda *arguments: AdamW(*arguments, fused=True),
        "`RAdamW`": RAdamW,
        "`RMuon`": RMuon,
    }
    models = {
        "torchlr's adapters": torchlr.nn.add_adapters(copy.deepcopy(base), "*_proj", 8),
        "PEFT's adapters": peft.get_peft_model(base, peft.LoraConfig(r=8, target_modules="all-linear")),
    }
    rows = []
    for title, model in models.items():
        rows += compare(title, {name: case(copy.deepcopy(model), make) for name, make in optimizers.items()}, steps, 8)
    return rows


def batches(steps: int, lr: float) -> list[list[str]]:
    """Random gradients on a batch of points, and on 256 rows of a table of a million."""
    import geoopt
    from geoopt.optim import RiemannianAdam, SparseRiemannianAdam

    def case(point: torch.Tensor, make: Callable[..., Optimizer]) -> tuple[Optimizer, Callable[[], None]]:
        def backward() -> None:
            if len(point) < 10**6:
                point.grad = torch.randn_like(point)
            else:
                rows = nn.functional.embedding(torch.randint(len(point), (256,)), point, sparse=True)
                rows.backward(torch.randn_like(rows))

        return make([point], lr), backward

    problems = [
        ("2,000 unit vectors of 64", geometry.Sphere(64), 2000, geoopt.Sphere(), RiemannianAdam),
        ("144 frames of 64 x 16", geometry.Stiefel(64, 16), 144, geoopt.EuclideanStiefel(), RiemannianAdam),
        ("256 of a million unit vectors", geometry.Sphere(64), 10**6, geoopt.Sphere(), SparseRiemannianAdam),
    ]
    rows = []
    for title, space, count, manifold, peer in problems:
        x = (batch := geometry.Batch(space, count)).random()
        cases = {
            f"geoopt's `{peer.__name__}`": case(geoopt.ManifoldParameter(x.clone(), manifold=manifold), peer),
            "`RAdamW`": case(torchlr.ManifoldParameter(x, batch), RAdamW),
        }
        rows += compare(title, cases, steps, 8)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problem", choices=["adapters", "batches"])
    parser.add_argument("--steps", type=int, default=64)
    parser.add_argument("--lr", type=float, help="by default 2e-4 for adapters, and 1e-3 for batches")
    options = parser.parse_args()
    torch.manual_seed(0)
    run, lr = (adapters, 2e-4) if options.problem == "adapters" else (batches, 1e-3)
    rows = run(options.steps, options.lr or lr)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    print(table(["points", "optimizer", "step, ms", "ratio"], rows))


if __name__ == "__main__":
    main()
