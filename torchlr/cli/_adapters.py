"""`torchlr resize-adapters` and `torchlr combine-adapters`."""

import json
from argparse import Namespace
from pathlib import Path

from .. import nn


def resize_adapters(arguments: Namespace) -> None:
    _report(nn.resize_adapters(arguments.folders[0], arguments.rank, arguments.energy, directory=_target(arguments)))


def combine_adapters(arguments: Namespace) -> None:
    _report(nn.combine_adapters(arguments.folders, arguments.weights, arguments.rank, directory=_target(arguments)))


def _target(arguments: Namespace) -> Path:
    if (target := Path(arguments.output)).resolve() in (Path(folder).resolve() for folder in arguments.folders):
        raise ValueError(f"cannot write {target}: it is also an input")
    return target


def _report(folder: Path) -> None:
    config = json.loads((folder / "adapter_config.json").read_text(encoding="utf-8"))
    ranks = sorted({config["r"], *(config.get("rank_pattern") or {}).values()})
    print(f"{folder}: adapters of rank {ranks[0]}" + f" to {ranks[-1]}" * (len(ranks) > 1))
