"""Imports run one way and in no circle, and the manual lists every public name."""

import ast
import graphlib
from pathlib import Path

import qltf_jax as qj

PACKAGE = Path(qj.__file__).parent
# Each folder may import those before it.
FOLDERS = """core files planning linear expansion spectra inputs systems simulation volterra balance
    sweeps measurements cli __main__""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(path):
    """The dotted name of each import, those inside functions and for type checking included."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"a relative import in {path}"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


GRAPH = {name: {x for x in imports(path) if x in MODULES} for name, path in MODULES.items()}


def level(module):
    """The package's own names stand just below the commands, which may use them."""
    return FOLDERS.index(module.split(".")[1]) if "." in module else FOLDERS.index("cli") - 0.5


def test_imports_run_one_way():
    assert sum(map(len, GRAPH.values())) > 500
    assert [(a, b) for a in GRAPH for b in GRAPH[a] if level(b) > level(a)] == []


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_planning_needs_numpy_alone_but_for_the_cost_model_which_asks_for_the_device():
    paths = (PACKAGE / "planning").glob("*.py")
    assert [x.name for x in paths if any(y.split(".")[0] == "jax" for y in imports(x))] == [
        "costs.py"
    ]


def test_the_reference_lists_every_public_name():
    text = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in qj.__all__ if f"`{name}" not in text] == []
