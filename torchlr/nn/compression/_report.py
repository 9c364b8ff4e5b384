"""What `compress` or `extract_adapters` did to each layer."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torch import nn


def size_of(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters() if not nn.parameter.is_lazy(parameter))


@dataclass(frozen=True)
class LayerReport:
    """One converted layer. The counts leave out the bias; `error` is ‖W − Wᵣ‖ / ‖W‖ in the Frobenius norm.

    With calibration, `cost` is the estimated rise in loss from this layer alone.
    """

    name: str
    shape: tuple[int, int]
    rank: int
    parameters_before: int
    parameters_after: int
    error: float
    cost: float | None = None


@dataclass(frozen=True, repr=False)
class CompressionReport(Mapping[str, LayerReport]):
    """The converted layers by name, the reason for each weight that was `skipped`, and the whole model's size."""

    layers: dict[str, LayerReport]
    skipped: dict[str, str]
    parameters_before: int
    parameters_after: int

    def __getitem__(self, name: str) -> LayerReport:
        return self.layers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.layers)

    def __len__(self) -> int:
        return len(self.layers)

    def __repr__(self) -> str:
        width = max(map(len, ["layer", *self.layers, *self.skipped]))
        lines = [f"{'layer':<{width}} {'shape':>14} {'rank':>5} {'before':>13} {'after':>13} {'error':>8}"]
        lines[0] += f" {'cost':>9}" * any(row.cost is not None for row in self.values())
        for row in self.values():
            counts = f"{row.parameters_before:>13,} {row.parameters_after:>13,}"
            shape = " x ".join(map(str, row.shape))
            lines.append(f"{row.name:<{width}} {shape:>14} {row.rank:>5} {counts} {row.error:>8.4f}")
            lines[-1] += "" if row.cost is None else f" {row.cost:>9.2e}"
        lines += [f"{name:<{width}} skipped: {reason}" for name, reason in self.skipped.items()]
        lines.append(f"{'model':<{width + 21}} {self.parameters_before:>13,} {self.parameters_after:>13,}")
        return "\n".join(lines)


@dataclass(frozen=True, repr=False)
class ExtractionReport(CompressionReport):
    """Each row's W is the difference between the two models' weights. `copied` are the keys that were taken whole.

    `recovered` is the share of the layers' squared distance that is gone: with calibration, in the loss's metric.
    """

    copied: list[str]
    recovered: float

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nrecovered {self.recovered:.1%}, and copied {len(self.copied)} tensors"
