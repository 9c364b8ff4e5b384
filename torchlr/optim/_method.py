"""An algorithm as a rule from one iterate to the next, apart from any driver."""

from abc import ABC, abstractmethod
from typing import Any

from ..linalg import fetch
from ._objective import Iterate

Memory = dict[str, Any]


class Method(ABC):
    """The settings of an algorithm. What it learns on the way goes in a `Memory`.

    A memory holds numbers, and points or tangent vectors that are never changed in place, alone or in
    lists. So it can be saved in a `state_dict`, and mapped along with a change of representative.
    """

    def _prepare(self, current: Iterate, memory: Memory) -> tuple[dict[str, Any], Any]:
        """The part of a step that needs no decision: the scalar tensors on which the first ones rest, and all else."""
        return {}, None

    def look_ahead(self, current: Iterate, memory: Memory) -> None:
        """Prepare the next step now, so that its scalars reach the host together with those of the record."""
        current.scalars, work = self._prepare(current, memory)
        current.ahead = memory, work

    def _prepared(self, current: Iterate, memory: Memory) -> tuple[dict[str, float], Any]:
        if current.ahead is None or current.ahead[0] is not memory:
            self.look_ahead(current, memory)
        assert current.ahead is not None
        fetch(current.scalars)
        work, current.ahead = current.ahead[1], None
        return current.scalars, work

    @abstractmethod
    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        """The next iterate, or None if no step makes progress."""
