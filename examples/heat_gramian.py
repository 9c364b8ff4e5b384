"""The controllability Gramian of a heated plate, and the small model that it gives.

The temperatures follow x' = −A x + F u, and the Gramian X solves A X + X A = F Fᵀ. Its range holds the states
that the heater can reach with little energy, so projecting onto it keeps the response y = Fᵀ x.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

from torchlr import solvers


def plate(side: int) -> tuple[sparse.spmatrix, np.ndarray]:
    """A unit square with cold edges, and one rectangular heater."""
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)) * (side + 1) ** 2
    heater = np.zeros((side, side))
    heater[side // 10 : 3 * side // 10, side // 5 : side // 2] = 1
    return sparse.kronsum(line, line).tocsc(), heater.ravel()


def main() -> float:
    A, F = plate(side=70)
    gramian = solvers.lyapunov(A, F, tol=1e-6)
    print(f"{len(F)} states; the Gramian has rank {gramian.rank} at a residual of {gramian.residual:.1e}")

    basis = np.linalg.qr(gramian.factor.numpy())[0]
    small_A, small_F = basis.T @ (A @ basis), basis.T @ F
    errors = []
    for frequency in (0, 10, 100, 1000):
        full = F @ spsolve(A + 1j * frequency * sparse.eye(len(F)), F)
        small = small_F @ np.linalg.solve(small_A + 1j * frequency * np.eye(gramian.rank), small_F)
        errors.append(abs(small / full - 1))
        print(f"at frequency {frequency:4}, the {gramian.rank}-state model is off by {errors[-1]:.1e}")
    return max(errors)


if __name__ == "__main__":
    main()
