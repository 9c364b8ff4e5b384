"""What an experiment is given, and what it hands back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image


@dataclass(frozen=True)
class Setting:
    shrink: int = 1
    data: Path | None = None

    def size(self, published: int, least: int = 200) -> int:
        return max(published // self.shrink, min(least, published))

    def seeds(self, published: int) -> range:
        return range(max(published // self.shrink, 1))


@dataclass
class Panel:
    """Curves by label, each a list of values against iterations or a mapping from x to y."""

    title: str
    curves: dict[str, Any] = field(default_factory=dict)
    ylabel: str = "relative residual"
    xlabel: str = "iteration"
    scale: str = "log"
    top: float | None = None


@dataclass
class Report:
    header: list[str]
    rows: list[list[Any]] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)


def draw(panels: list[Panel], path: Path) -> None:
    figure = Figure(figsize=(max(3.0 * len(panels), 4.5), 2.9), layout="constrained")
    for axis, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for number, (label, curve) in enumerate(panel.curves.items()):
            points = curve if isinstance(curve, dict) else dict(enumerate(curve))
            style = {"marker": "." if isinstance(curve, dict) else "", "linestyle": ("-", "--", "-.", ":")[number % 4]}
            axis.plot(list(points), list(points.values()), label=label, linewidth=1.3, **style)
        axis.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel, yscale=panel.scale)
        if panel.top is not None:
            axis.set_ylim(0.98 * min(map(min, panel.curves.values())), panel.top)
        axis.locator_params("x", integer=True, nbins=6)
        axis.legend(fontsize=7)
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)
