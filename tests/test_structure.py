"""The shape of the source: which way imports run, and how full a folder gets."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "src"
MOST_FILES = 20
# A package imports only from those in the rows above its own.
LAYERS = [
    {"noise", "io"},
    {"matrix", "rare"},
    {"patches", "blocks"},
    {"bands", "defects"},
    {"image"},
    {"plugin"},
    {"cli"},  # for the demo's window
]
FILES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(SOURCE.rglob("*.py"))
}


def imported_by(module):
    """Yield the modules that one imports anywhere: in functions and for type checkers too."""
    path = FILES[module]
    package = ".".join(path.parent.relative_to(SOURCE).parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{base}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else base for name in names)


@pytest.fixture(scope="module")
def imports():
    graph = {module: set(imported_by(module)) & FILES.keys() for module in FILES}
    assert "napari_lowrank.io.raster" in graph["napari_lowrank.io.files"]
    return graph


def package_of(module):
    return [*module.split("."), ""][1]


def test_every_package_has_a_layer():
    packages = {path.parent.name for path in SOURCE.glob("napari_lowrank/*/__init__.py")}
    assert packages == set().union(*LAYERS)


def test_imports_between_packages_run_one_way(imports):
    layer = {package: row for row, packages in enumerate(LAYERS) for package in packages}
    upward = [
        f"{module} imports {other}"
        for module, others in imports.items()
        for other in others
        if (own := package_of(module)) != (theirs := package_of(other))
        and {own, theirs} <= layer.keys()
        and layer[theirs] >= layer[own]
    ]
    assert upward == []


def test_no_module_imports_itself_by_way_of_others(imports):
    assert set(TopologicalSorter(imports).static_order()) == FILES.keys()  # or a CycleError


def test_no_folder_is_crowded():
    counts = Counter(path.parent for path in FILES.values())
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}
