"""Dense algebra that knows nothing of manifolds or data: factorizations, small equations, packed triangles.

Start with `_dense.py`. Nothing here is public. For complex matrices read ᵀ as the conjugate transpose, `mH`.
"""

from ._conjugate_gradients import conjugate_gradients
from ._decompositions import eigh, matrix_exp, qr, svd, thin_qr, thin_svd
from ._dense import (
    add_product,
    balancing,
    cast,
    compact_svd,
    dot,
    floored,
    gram,
    identity_like,
    on_columns,
    orthonormal,
    pair_svd,
    polar,
    polar_of_step,
    positive_eigh,
    positive_inverse,
    pseudo_inverse,
    real_coordinates,
    real_product,
    reciprocal,
    skew,
    solve_lyapunov,
    solve_sylvester,
    spectral_function,
    squared_norm,
    sym,
    truncated_pair,
    working_dtype,
)
from ._derivatives import hermitian_function, is_tracked, with_derivatives
from ._devices import (
    add_at,
    choice,
    fetch,
    is_interpreting,
    numbers,
    portably,
    running_sums,
    runs_triton,
    sent,
    to_double,
    widest_dtype,
)
from ._factorize import asymmetry, factorize_positive, try_factorize
from ._multilinear import left_singular, mode_product, mode_sum, multilinear, multilinear_velocity, unfold
from ._packed import diagonal_places, pack, triangle, unpack
from ._partial_svd import partial_svd
from ._precision import autocasts, full_precision, is_full_precision
from ._products import cholesky_pair, inverse_root, normalized, norms, rough_polar, side_grams, side_products
from ._quartic import quartic_minimizer
