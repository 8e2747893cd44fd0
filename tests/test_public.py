"""The public surface: its types, and the examples in its docstrings."""

import doctest
import inspect
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qltf_jax as qj

TESTS = Path(__file__).parent


def signatures(name):
    """A public function, or the constructor and the public methods of a class."""
    thing = getattr(qj, name)
    if not inspect.isclass(thing):
        return {name: thing}
    members = inspect.getmembers(thing, lambda x: inspect.isroutine(x) or isinstance(x, property))
    found = {k: getattr(x, "fget", x) for k, x in members if k[0] != "_"}
    if name in ("Duffing", "Equation", "StateSpace", "Feedback", "Structure", "Multitone"):
        found["__init__"] = thing.__init__
    return {f"{name}.{k}": x for k, x in found.items() if "qltf_jax" in str(inspect.getmodule(x))}


def test_no_public_signature_takes_or_gives_just_any():
    vague = [
        f"{label}: {argument}"
        for name in qj.__all__
        for label, function in signatures(name).items()
        for argument, annotation in inspect.get_annotations(inspect.unwrap(function)).items()
        if str(annotation) in ("typing.Any", "Any")
    ]
    # Other libraries' objects, which are taken by their attributes alone; and what `reduce` gave.
    foreign = r"\w+\.from_(blocks: (before|after)|sysidentpy: model|control: \w+|sympy: \w+)"
    assert [x for x in vague if not re.fullmatch(foreign, x)] == ["Sweep.value: return"]


@pytest.mark.slow
def test_a_users_script_passes_strict_type_checking(tmp_path):
    from mypy import api

    # The cache of `make lint` is the same but for the script, which saves most of a minute.
    root = TESTS.parent
    options = ["--config-file", root / "pyproject.toml", "--cache-dir", root / ".mypy_cache"]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        report, _, status = api.run([*map(str, options), "tests/typed_script.py"])
    assert status == 0, report


@pytest.mark.slow
@pytest.mark.parametrize("name", qj.__all__)
def test_the_example_in_the_docstring(name, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    thing = getattr(qj, name)
    text = inspect.cleandoc(thing.__doc__)
    assert "Examples\n--------\n" in text
    assert inspect.isclass(thing) or "Returns\n-------\n" in text
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    names = {"qj": qj, "np": np, "jnp": jnp, "jax": jax}
    with warnings.catch_warnings():
        for test in doctest.DocTestFinder().find(thing, name, module=False, globs=names):
            runner.run(test)
    plt.close("all")
    assert runner.tries and not runner.failures
