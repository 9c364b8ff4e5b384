"""Resizing and combining adapters shaped for a Llama of 7B parameters, beside the SVD of each dense update.

python benchmarks/resizing.py
"""

import json
import resource
import tempfile
import time
from pathlib import Path

import torch
from safetensors.torch import save_file

import torchlr

BLOCKS, RANK, NEW_RANK = 32, 32, 16
SHAPES = {**dict.fromkeys("qkvo", (4096, 4096)), "gate": (11008, 4096), "up": (11008, 4096), "down": (4096, 11008)}


def write_random_adapters(folder):
    tensors = {}
    for block in range(BLOCKS):
        for name, (n, m) in SHAPES.items():
            key = f"base_model.model.model.layers.{block}.{name}_proj.lora_"
            tensors |= {f"{key}B.weight": torch.randn(n, RANK), f"{key}A.weight": torch.randn(RANK, m)}
    folder.mkdir()
    save_file(tensors, folder / "adapter_model.safetensors")
    (folder / "adapter_config.json").write_text(json.dumps({"peft_type": "LORA", "r": RANK, "lora_alpha": RANK}))


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def main():
    with tempfile.TemporaryDirectory() as name:
        first, second, result = (Path(name, part) for part in "abc")
        write_random_adapters(first)
        write_random_adapters(second)
        resize = seconds(lambda: torchlr.nn.resize_adapters(first, NEW_RANK, directory=result))
        combine = seconds(lambda: torchlr.nn.combine_adapters([first, second], rank=NEW_RANK, directory=result))
    print(f"resize {resize:.1f} s, combine {combine:.1f} s")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    # The smallest layer stands for each, so these are lower bounds.
    B, A, layers = torch.randn(4096, RANK), torch.randn(RANK, 4096), BLOCKS * len(SHAPES)
    print(f"dense SVD, at least {layers * seconds(lambda: torch.linalg.svd(B @ A)):.0f} s")
    print(f"dense randomized SVD, at least {layers * seconds(lambda: torch.svd_lowrank(B @ A, 2 * NEW_RANK)):.0f} s")


if __name__ == "__main__":
    main()
