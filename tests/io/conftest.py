import pytest

from tests.io.helpers import entries
from torchlr import read_observations


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file's content, and return its entries."""

    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return entries(read_observations(path, **options))

    return read
