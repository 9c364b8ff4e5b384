"""A stored object holds what its kind's schema lists, when it is written and when it is read."""

import pytest
import torch

from torchlr.io import Stored, read_stored, write_stored

ARRAYS, DESCRIPTION = {"points": torch.eye(2)}, {"result": None, "residual": 0.0}


@pytest.mark.parametrize(
    ("arrays", "description", "odd"),
    [
        (ARRAYS | {"pointers": torch.ones(2)}, DESCRIPTION, "pointers"),
        (ARRAYS, DESCRIPTION | {"rank": 2}, "rank"),
        (ARRAYS, {"result": None}, "residual"),
    ],
)
def test_what_could_not_be_read_again_is_not_written(tmp_path, arrays, description, odd):
    (path := tmp_path / "model").write_text("old")
    with pytest.raises(ValueError, match=rf"\['{odd}'\] do not fit the schema of a distances"):
        write_stored(path, Stored("distances", arrays, description))
    assert path.read_text() == "old"


@pytest.mark.parametrize(("kind", "reason"), [(b'"tucker"   ', "schema of a tucker"), (b'"distancez"', "distancez")])
def test_damage_to_the_kind_shows_although_the_checksum_leaves_it_out(tmp_path, kind, reason):
    write_stored(path := tmp_path / "model", Stored("distances", ARRAYS, DESCRIPTION))
    assert torch.equal(read_stored(path).arrays["points"], ARRAYS["points"])
    path.write_bytes(path.read_bytes().replace(b'"distances"', kind))
    with pytest.raises(ValueError, match=f"model is damaged.*{reason}"):
        read_stored(path)
