"""The likelihoods by the names that users give and files hold."""

from ._binary import Binary
from ._gaussian import Gaussian
from ._lognormal import LogNormal
from ._poisson import Poisson
from ._robust import Robust

LIKELIHOODS: dict[str, type[Gaussian]] = {kind.name: kind for kind in (Gaussian, Robust, Binary, LogNormal, Poisson)}
