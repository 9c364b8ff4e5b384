"""`Task`: what all steps of one fit share, and the numbers that several of them go by."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import torch

from ...bayes import CHECKED_ENTRIES
from ...objectives import degrees_of_freedom
from ...optim import Run
from ...sparse import Entries
from .._fitting import Features, tolerance
from ._options import Options

# The first rank is high enough for most data, and surplus components die.
FIRST_RANK = 20
# If the noise has less than this fraction of the data's variance, the data may be exact.
NEARLY_EXACT = 1e-5
# Below this many entries per degree of freedom, descent from the spectral start is not to be trusted.
SCARCE = 2.4
# So many sweeps without a new least validation error end a fit, and so many ranks without a gain end their search.
PATIENCE = 3
# Ratings have at most so many different values.
_MOST_LEVELS = 32


@dataclass(frozen=True)
class Task:
    """With `mixed_precision`, work that needs few digits is done in float32. If the data `is_table`, its columns are
    known to be different quantities."""

    entries: Entries
    options: Options
    run: Run
    generator: torch.Generator
    validation: Entries | None = None
    mixed_precision: bool = False
    is_table: bool = False
    features: Features = (None, None)

    @property
    def tol(self) -> float:
        return tolerance(self.options.tol, self.entries.values.dtype)

    @property
    def target(self) -> float:
        """The loss that meets `tol`."""
        return self.tol**2 * self.entries.sum_of_squares

    @property
    def coarse(self) -> Entries:
        return self.entries.to(torch.float32) if self.mixed_precision else self.entries

    @cached_property
    def has_few_levels(self) -> bool:
        """Whether the first values come from a short list, as stars do. That only serves to spare work."""
        values = self.entries.values
        varied = self.entries.total(values.new_tensor(float(len(values[:CHECKED_ENTRIES].unique()) > _MOST_LEVELS)))
        return not varied and self.entries.count > 4 * _MOST_LEVELS

    def unregularized(self, biases: bool) -> "Task":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, ridge=0.0, biases=biases))

    def oversampling(self, rank: int) -> float:
        return self.entries.count / degrees_of_freedom(self.entries.shape, rank)
