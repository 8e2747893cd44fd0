"""The command's cache of compiled code. Each run is a process of its own, as a user's is."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from qltf_jax.cli import cache

STUDY = Path(__file__).parents[1] / "examples" / "paper.toml"
# The command, followed by how many programs were not found in the cache.
SCRIPT = """
import sys, jax.monitoring
from qltf_jax.cli.main import main
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
status = main()
print(events.count("compile_requests_use_cache") - events.count("cache_hits"))
sys.exit(status)
"""


def run(folder, *flags):
    """What it printed, and how often it compiled."""
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, "analyze", STUDY, "--order=1", *flags],
        env=environment | {"QLTF_CACHE": str(folder)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    *output, compilations = done.stdout.splitlines()
    return output, int(compilations)


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_damage_is_harmless(tmp_path):
    output = run(tmp_path, "--no-cache")[0]
    assert not list(tmp_path.iterdir())
    assert run(tmp_path)[1] > 0
    assert (tmp_path / "compiled").stat().st_mode & 0o777 == 0o700
    assert run(tmp_path) == (output, 0)

    for entry in (tmp_path / "compiled").iterdir():  # as if another run were still writing
        entry.write_bytes(entry.read_bytes()[:-100])
    assert run(tmp_path)[0] == output
    assert run(tmp_path) == (output, 0)


@pytest.mark.parametrize("case", ["off", "a file in the way", "open to others"])
def test_a_folder_that_cannot_serve_is_left_out(case, tmp_path, monkeypatch):
    monkeypatch.setenv("QLTF_CACHE", str(tmp_path))
    assert cache._private_folder() == tmp_path / "compiled"
    if case == "off":
        monkeypatch.setenv("QLTF_CACHE", "off")
    elif case == "open to others":
        (tmp_path / "compiled").chmod(0o777)
    else:
        (tmp_path / "compiled").rmdir()
        (tmp_path / "compiled").touch()
    assert cache._private_folder() is None


def test_the_oldest_entries_go_first(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "not ours"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    cache._prune(tmp_path, 250)
    assert {x.name for x in tmp_path.iterdir()} == {"new-cache", "middle-cache", "not ours"}


def test_jax_complaining_of_an_entry_clears_the_folder_in_silence(tmp_path, monkeypatch):
    monkeypatch.setenv("QLTF_CACHE", str(tmp_path))
    script = """
import jax, numpy
from qltf_jax.cli.cache import compiled_code_kept
with compiled_code_kept():
    print(jax.jit(jax.numpy.cos)(numpy.zeros(())))
"""

    def cosine():
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
        assert (done.stdout.strip(), done.stderr) == (b"1.0", b"")
        return list((tmp_path / "compiled").iterdir())

    (entry,) = cosine()
    entry.write_bytes(b"damaged")
    assert cosine() == []
