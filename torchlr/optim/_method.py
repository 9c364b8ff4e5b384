"""An algorithm as a rule from one iterate to the next, apart from any driver."""

from abc import ABC, abstractmethod
from typing import Any

from ._objective import Iterate

Memory = dict[str, Any]


class Method(ABC):
    """The settings of an algorithm. What it learns on the way goes in a `Memory`.

    A memory holds numbers, and points or tangent vectors that are never changed in place, alone or in
    lists. So it can be saved in a `state_dict`, and mapped along with a change of representative.
    """

    @abstractmethod
    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        """The next iterate, or None if no step makes progress."""
