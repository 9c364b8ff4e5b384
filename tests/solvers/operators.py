"""Model operators, and every form in which a user may give one."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator


def rod(n):
    """Second differences: Penzl's one-dimensional heat equation."""
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).tocsr()


def rod_mass(n):
    return scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)).tocsr() / 6


def grid(n):
    return scipy.sparse.kronsum(rod(n), rod(n)).tocsr()


def dense(A):
    return torch.from_numpy(A.toarray())


FORMS = {
    "scipy": lambda A: A,
    "numpy": lambda A: np.asfortranarray(A.toarray()),
    "torch": dense,
    "torch_coo": lambda A: dense(A).to_sparse(),
    "linear_operator": aslinearoperator,
    "function": lambda A: dense(A).matmul,
}
