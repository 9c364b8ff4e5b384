"""Rules of the project as a whole: the order of imports, a light import, and a manual that runs."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _rooms():
    """Each room's row in the table of docs/architecture.md."""
    table = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## Rooms")[1].split("\n## ")[0]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)", cell)}


MODULES = {
    tuple(part for part in path.relative_to(ROOT / "torchlr").with_suffix("").parts if part != "__init__"): path
    for path in sorted((ROOT / "torchlr").rglob("*.py"))
}


def _imports(path):
    """The modules of the package that a file imports, anywhere in it, as paths below `torchlr`."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if getattr(node, "level", 0) else ()
            for alias in node.names:
                top, *parts = *base, *filter(None, f"{getattr(node, 'module', None) or ''}.{alias.name}".split("."))
                if top == "torchlr" and parts != ["__version__"]:
                    yield tuple(parts) if tuple(parts) in MODULES else tuple(parts[:-1])


def test_a_room_imports_only_what_the_rooms_above_it_offer():
    rooms = _rooms()
    for own, path in MODULES.items():
        for room, *inside in _imports(path):
            if (room,) != own[:1]:
                assert not own or rooms[room] <= rooms[own[0]], f"{path} imports {room}, which comes later"
                assert not any(part.startswith("_") for part in inside), f"{path} reaches into {room}: {inside}"


def test_no_modules_import_in_a_circle():
    graph = {own: set(_imports(path)) for own, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_every_room_says_where_to_start_reading():
    for own, path in MODULES.items():
        if own and path.name == "__init__.py":
            starts = re.findall(r"Start with.*?`([\w/]+(?:\.py|/))`", path.read_text(encoding="utf-8"))
            assert starts and (path.parent / starts[0]).exists(), path


def test_heavy_libraries_load_only_when_used():
    program = """
import sys, torchlr, torchlr.nn, torchlr.solvers
torchlr.complete(torchlr.datasets.low_rank_matrix(30, 20, 2).train)
print(*(name for name in sys.argv[1:] if name in sys.modules))
"""
    heavy = "scipy", "pandas", "sklearn", "matplotlib", "tensorboard", "safetensors", "torch._dynamo"
    loaded = subprocess.run(
        [sys.executable, "-c", program, *heavy], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert loaded.stdout.split() == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```", "", text, flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#\s]+)", prose):
        assert (page.parent / target).exists(), target
    assert set(re.findall(r"^```(\w+)", text, flags=re.M)) <= {"python", "sh"}, (
        "a snippet is fenced so that it is not run"
    )
    monkeypatch.chdir(tmp_path)
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    namespace = {"__name__": "__main__"}
    for number, snippet in enumerate(re.findall(r"^```python\n(.*?)^```", text, flags=re.S | re.M), 1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), namespace)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("room", ["", ".geometry", ".optim", ".nn", ".sparse", ".solvers", ".estimators", ".datasets"])
def test_the_reference_names_everything_public(room):
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = importlib.import_module(f"torchlr{room}").__all__
    assert [name for name in names if not re.search(rf"`(\w+\.)*{name}\b", reference)] == []
