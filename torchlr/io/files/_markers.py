"""Numbers that stand for a gap. Those that are stated become gaps, and any that look like one get a warning."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from ...data.tables import Column
from ._arrays import Coordinates
from ._options import Options


def without_gaps(content: np.ndarray | Coordinates, options: Options) -> np.ndarray | Coordinates:
    """An array with NaN for the stated markers, or coordinates without those entries."""
    values = content if isinstance(content, np.ndarray) else content.values
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds {values.dtype.name} values, and only real numbers can be completed")
    gaps = np.isnan(values) | np.isin(
        values, np.array([marker for _, marker in options.number_markers], _floats(values))
    )
    if (infinite := np.isinf(values) & ~gaps).any():
        place = np.argwhere(infinite)[0]
        place = place if isinstance(content, np.ndarray) else np.array([ids[place[0]] for ids in content.ids])
        raise ValueError(
            f"it holds an infinite value at {tuple(place.tolist())}, counting from 0; "
            f"if that marks a gap, set `missing` to {values[infinite][0]}"
        )
    if not gaps.any():
        return content
    return np.where(gaps, np.nan, content) if isinstance(content, np.ndarray) else content.take(~gaps)


def _floats(values: np.ndarray) -> np.dtype:
    """The precision in which a marker such as −99.9 was stored."""
    return values.dtype if values.dtype.kind == "f" else np.dtype(np.float64)


def _suspect(values: np.ndarray) -> float | None:
    """The least or the greatest of these values, if it is spelled like a marker and lies far from all the others."""
    if not values.size:
        return None
    for edge in (float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))):
        spelling = f"{edge:.7g}" if abs(edge) < 1e6 else f"{edge:.0f}"
        if not re.fullmatch(r"-?9+(\.9+)?|-[1-9]0{2,}", spelling):
            continue
        others = values[(values != edge) & (values == values)] / edge
        count = np.count_nonzero(values == edge)
        if len(others) < 2 or (nearest := others.max()) > 0.6:
            continue
        is_apart = 1 - nearest > 0.99 * (nearest - others.min()) or (edge < -9 and nearest < 0.25)
        # The shorter a marker is, the more easily it is a true value.
        is_glaring = spelling.count("9") > 2 and np.abs(others).max() < 0.2
        if is_apart and count >= (1 if is_glaring else 3) and (abs(edge) >= 99 or len(others) >= 20):
            return float(spelling)
    return None


def warn_of_marker(values: np.ndarray, columns: Sequence[Column] = ()) -> None:
    """Instruments and surveys write −200 or 99 for a gap, which would ruin a fit if it passed for a measurement.

    If `values` are a table's `columns`, each is examined too, as 99 may be a marker in one and a weight in another.
    """
    found: dict[float, list[int]] = {} if (marker := _suspect(values)) is None else {marker: []}
    for place in range(len(columns) if len(columns) > 1 else 0):
        if (own := _suspect(values[:, place])) is not None and own != marker:
            found.setdefault(own, []).append(place)
    for marker, places in found.items():
        total = np.count_nonzero(values == marker)
        count = np.count_nonzero(values[:, places] == marker) if places else total
        if count < total / 2:  # It is an ordinary value in this table.
            continue
        setting, where = f"{marker:.12g}", ""
        if places:
            where = f" in {columns[places[0]]}" + f" and {len(places) - 1} more" * (len(places) > 1)
            if count < total and len(places) <= 3:
                setting = " and ".join(f"{columns[place].key}={setting}" for place in places)
        warnings.warn(
            f"{marker:.12g} occurs {count} time{'s' * int(count > 1)}{where}, far from all other values; "
            f"if it marks a gap, set `missing` to {setting}",
            stacklevel=2,
        )
