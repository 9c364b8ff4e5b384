"""The lowest vibration modes of an L-shaped membrane, saved as vibration_modes.png. Needs matplotlib.

Bilinear finite elements turn −Δu = λu into K x = λ M x, with sparse stiffness K and mass M.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sparse

from torchlr import solvers


def membrane(cells: int) -> tuple[sparse.spmatrix, sparse.spmatrix, np.ndarray]:
    """K, M and the mask of free nodes, for three unit squares with `cells` elements along each edge."""
    n = 2 * cells - 1
    stiffness = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * cells
    mass = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)) / (6 * cells)
    free = np.ones((n, n), bool)
    free[:cells, cells - 1 :] = False
    K, M = sparse.kron(stiffness, mass) + sparse.kron(mass, stiffness), sparse.kron(mass, mass)
    keep = free.ravel()
    return K.tocsr()[keep][:, keep], M.tocsr()[keep][:, keep], free


def main() -> list[float]:
    K, M, free = membrane(cells=40)
    modes = solvers.eigenspace(K, 6, B=M)
    print(f"{K.shape[0]} unknowns, {modes.result.iterations} iterations; eigenvalues {modes.values.numpy().round(3)}")

    figure, axes = plt.subplots(1, 6, figsize=(9, 1.8), layout="constrained")
    for axis, value, vector in zip(axes, modes.values, modes.vectors.T.numpy(), strict=True):
        shape = np.full(free.shape, np.nan)
        shape[free] = vector / abs(vector).max()
        axis.imshow(shape, cmap="coolwarm", vmin=-1, vmax=1)
        axis.set_title(f"λ = {value:.2f}", fontsize=10)
        axis.set_axis_off()
    figure.savefig("vibration_modes.png", dpi=80)
    plt.close(figure)
    return modes.values.tolist()


if __name__ == "__main__":
    main()
