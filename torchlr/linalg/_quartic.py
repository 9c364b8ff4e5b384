"""The exact line search for a loss that is a quartic in the step, as a squared error of two factors is."""

import math

import numpy as np


def quartic_minimizer(c1: float, c2: float, c3: float, c4: float) -> float | None:
    """The t > 0 that minimizes c₁t + c₂t² + c₃t³ + c₄t⁴, for c₁ < 0."""
    if not (c1 < 0 and math.isfinite(c1 + c2 + c3 + c4)):
        return None
    # In units of the quadratic model's step, the roots keep their accuracy as the cubic terms fade.
    unit = -c1 / abs(c2) if c2 else 1.0
    quartic = np.array([c4 * unit * unit * unit, c3 * unit * unit, c2 * unit, c1, 0.0]) / -c1
    if not np.isfinite(quartic).all():
        return None
    if c2 > 0 and abs(quartic[:2]).max() < 1e-8:
        return unit / 2
    roots = np.roots(np.polyder(quartic)).real
    roots = roots[roots > 0]
    return unit * float(roots[np.polyval(quartic, roots).argmin()]) if len(roots) else None
