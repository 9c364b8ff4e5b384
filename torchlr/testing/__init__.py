"""The tests that torchlr's own geometries and rules pass, for a class of your own to inherit. They need pytest.

Start with `_rule.py`.
"""

import pytest

# So that a failed assertion shows its values, as it does in a test module.
pytest.register_assert_rewrite(f"{__name__}._geometry", f"{__name__}._rule")

from ._geometry import GeometryContract  # noqa: E402
from ._rule import RuleContract  # noqa: E402

__all__ = ["GeometryContract", "RuleContract"]
