"""Write the files of this folder: run it from `tests/` with the release's package installed."""

import inspect
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jax

import qltf_jax as qj
from released import programs

HERE = Path(__file__).parent


def arguments(function):
    """[name, kind, default] of each argument."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(thing):
    """Each public member, with its arguments if it is a method."""
    found = {name: inspect.getattr_static(thing, name) for name in dir(thing) if name[0] != "_"}
    return {
        name: arguments(getattr(thing, name))
        if inspect.isfunction(member) or isinstance(member, classmethod)
        else None
        for name, member in found.items()
    }


def flags(command):
    """For each flag or positional argument: its names, its count, its default, if it is needed."""
    return {
        " ".join(a.option_strings) or a.dest: [a.nargs, a.default, a.required]
        for a in command._actions
    }


def main():
    from qltf_jax.cli.arguments import parser

    public = {name: getattr(qj, name) for name in qj.__all__ if name != "QLTFWarning"}
    with tempfile.TemporaryDirectory() as folder:
        results = programs.results(Path(folder))
    surface = {
        "jax": jax.__version__,
        "names": {name: arguments(thing) for name, thing in public.items()},
        "classes": {k: members(x) for k, x in public.items() if inspect.isclass(x)},
        "results": {name: members(result) for name, result in results.items()},
        "fields": {k: x._fields for k, x in results.items() if isinstance(x, tuple)},
        "flags": {name: flags(x) for name, x in parser()._actions[-1].choices.items()},
    }
    parts = [f"{json.dumps(k)}: {json.dumps(x)}" for k, x in surface.items()]
    (HERE / "surface.json").write_text("{" + ",\n".join(parts) + "}\n")
    for name in programs.SWEEPS:
        parts = HERE / f"{name}.nc.parts"
        shutil.rmtree(parts, ignore_errors=True)
        with mock.patch("qltf_jax.files.checkpoint.Checkpoint.finish"):
            programs.sweep(name, HERE / f"{name}.nc")
        max(parts.glob("*.npz")).unlink()
    (HERE / "finished.nc").unlink(missing_ok=True)
    programs.sweep("statespace", HERE / "finished.nc")


if __name__ == "__main__":
    main()
