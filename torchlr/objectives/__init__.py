"""Losses on factors, with their derivatives, that completion, the solvers and the estimators share.

Start with `_least_squares.py`. Nothing here is public.
"""

from ._convex import Expansion, Loss, PairMap, Penalized, Score, SumOfSquares, kronecker_inverse, padded
from ._distances import DistanceLoss
from ._estimate import Estimate, degrees_of_freedom
from ._gram import FactorLoss, FlatObjective, Operator, gram_objective
from ._least_squares import LeastSquares, Minibatch
from ._sampled_metric import InverseBlocks, SampledLeastSquares
from ._tucker import LearnedPenalty, TraceNormPenalty, TuckerLeastSquares
