import shlex

import pytest

from torchlr.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return its standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        try:
            found = main(shlex.split(command))
        except SystemExit as exit:
            found = exit.code
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return run
