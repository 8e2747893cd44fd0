"""A study file's system, input and settings, as the library takes them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qltf_jax.cli.study.keys import check_tables
from qltf_jax.cli.study.tables import input, system
from qltf_jax.cli.study.text import read_tables
from qltf_jax.cli.study.units import in_radians, require
from qltf_jax.systems.base import System


class Study:
    """A study file. Opening it checks every key; the system and the input are built on demand.

    Attributes
    ----------
    in_hz : bool
        Whether the input's frequencies were given in Hz.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        with self._naming():
            tables = check_tables(read_tables(self.path))
            tables.pop("version", None)
            inputs = tables.pop("input", [])
            inputs = inputs if isinstance(inputs, list) else [inputs]
            self._inputs = [in_radians("input", table) for table in inputs]
            self._tables = {name: in_radians(name, table) for name, table in tables.items()}
        self.in_hz = any(key.endswith("hz") for table in inputs for key in table)

    @contextmanager
    def _naming(self, table: str = "") -> Iterator[None]:
        """Errors inside say where they come from."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {table and f'in [{table}], '}{error}") from None

    def settings(self, name: str, needs: tuple[str, ...] = (), **instead: Any) -> dict[str, Any]:
        """A copy of one table, in rad/s and radians. What is given `instead` prevails."""
        table = self._tables.get(name, {}) | {k: x for k, x in instead.items() if x is not None}
        with self._naming(name):
            require(table, *needs)
        return table

    def system(self) -> System:
        if not (table := self.settings("system")):
            raise ValueError(f"{self.path}: the table [system] is missing")
        with self._naming("system"):
            return system.build(table.pop("kind"), table, self.path.parent)

    def input(self) -> Any:
        """The input, or a list of them if there are several."""
        if not self._inputs:
            raise ValueError(f"{self.path}: the table [input] is missing")
        folder, dt = self.path.parent, self.settings("system").get("dt")
        with self._naming("input"):
            built = [input.build(x.pop("kind"), x, folder, dt) for x in map(dict, self._inputs)]
        return built if built[1:] else built[0]
