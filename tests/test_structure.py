"""Imports run one way, and the manual lists every public name."""

import ast
from pathlib import Path

import qltf_jax as qj

PACKAGE = Path(qj.__file__).parent
LAYERS = [
    {"errors", "tree", "checks", "signals", "_float64"},
    {"frequencies"},
    {"systems", "inputs", "results"},
    {"engine"},
    {"analysis"},
    {"measurements"},
    {"files", "plots"},
    {"cli", "__init__", "__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imported(node):
    names = [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        names = [f"{node.module}.{name}" for name in names]
    return [name.split(".") for name in names]


def imports(path):
    """(dotted name, whether it is at the top of the module) of each import."""
    module = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(module):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from ((name, node in module.body) for name in imported(node))


def test_imports_run_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name, at_top in imports(path):
            target = name[1] if name[0] == "qltf_jax" and name[1:] else "errors"
            # A result's `plot` or `save` fetches its helper when it is called.
            convenience = not at_top and target in ("files", "plots")
            if LEVEL.get(target, LEVEL["__init__"]) > LEVEL[part] and not convenience:
                upward.append((str(path.relative_to(PACKAGE)), ".".join(name)))
    assert not upward


def test_frequencies_need_numpy_alone():
    used = {name[0] for path in (PACKAGE / "frequencies").glob("*.py") for name, _ in imports(path)}
    assert "numpy" in used and "jax" not in used


def test_the_reference_lists_every_public_name():
    text = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in qj.__all__ if f"`{name}" not in text] == []
