"""Seeded random files: each gives the right result or a clear error."""

import random
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.io import savemat
from test_read_binary import U, save_npz, save_uff, save_v73, save_wav

from qltf_jax.core.errors import QLTFWarning
from qltf_jax.files.read import read

TRIALS = 200


@dataclass
class Table:
    """A random table as lines of cells, and what reading it must give."""

    above: list
    rows: list
    separator: str
    channels: dict
    dt: float | None

    def save(self, path, rng):
        end = rng.choice(["", self.separator]) + rng.choice(["\n", "\r\n", "\r"])
        lines = [self.separator.join(cells) + end for cells in self.above + self.rows]
        encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
        path.write_bytes("".join(lines).encode(encoding))


def random_table(rng):
    separator = rng.choice([",", ", ", ";", "\t", "|", " ", "   "])
    decimal = "." if "," in separator else rng.choice(".,")
    n = rng.choice([8, 30, 200])
    form = rng.choice([".2f", ".6f", ".5e", "+.4E", ".17g"])
    columns = {
        name: [format(rng.gauss(0, 10 ** rng.randint(0, 3)), form) for _ in range(n)]
        for name in rng.sample(["u", "y", "CH1", "Force", "acc_2"], rng.randint(1, 3))
    }
    channels = {name: [*map(float, cells)] for name, cells in columns.items()}
    units = ["V"] * len(columns)
    dt = rng.choice([None, 1e-3, 1 / 1024, 1 / 48000, 0.25])
    if dt:
        unit, scale = rng.choice([("s", 1), ("ms", 1e3), ("µs", 1e6)])
        form, start = rng.choice([".7f", ".7g", ".17g"]), rng.choice([0, -n // 2])
        columns = {"time": [format((start + k) * dt * scale, form) for k in range(n)]} | columns
        units = [unit, *units]
    headers = [
        [list(columns), units],
        [[f"{c} ({u})" for c, u in zip(columns, units, strict=True)]],
    ]
    preamble = rng.sample(
        [["Rig three"], ["Gain:", "10"], [""], ["# 2024-03-01"]], rng.randint(0, 3)
    )
    rows = [[c.replace(".", decimal) for c in row] for row in zip(*columns.values(), strict=True)]
    return Table(preamble + rng.choice(headers), rows, separator, channels, dt)


def assert_right(record, table):
    assert {name: record[name].tolist() for name in record.names} == table.channels
    assert record.dt == (table.dt and pytest.approx(table.dt, rel=1e-3))


def test_any_layout_reads_rightly(tmp_path):
    for seed in range(TRIALS):
        rng = random.Random(seed)
        table = random_table(rng)
        table.save(tmp_path / "a.txt", rng)
        try:
            record = read(tmp_path / "a.txt")
        except ValueError as error:
            assert len(table.rows[0]) == 1 and "decimal=','" in str(error), seed
            record = read(tmp_path / "a.txt", decimal=",")
        assert_right(record, table)


def test_any_damaged_row_is_reported_at_its_line(tmp_path):
    for seed in range(TRIALS):
        rng = random.Random(seed)
        table = random_table(rng)
        if len(table.rows[0]) == 1:
            continue
        k = rng.choice([0, len(table.rows) - 1, rng.randrange(len(table.rows))])
        damage = rng.choice(["NaN", "", "1.2.3", "oops", "inf", "#DIV/0!", "1e", "lost row"])
        if damage != "lost row":
            table.rows[k][rng.randrange(len(table.rows[k]))] = damage
        elif table.dt and 0 < k < len(table.rows) - 1:
            del table.rows[k]
        else:
            continue
        table.save(tmp_path / "a.txt", rng)
        with pytest.raises(ValueError, match=rf"line {len(table.above) + k + 1}\b"):
            read(tmp_path / "a.txt")


def test_any_rounded_time_is_uniform_until_a_row_is_lost(tmp_path):
    for seed in range(TRIALS):
        rng = random.Random(seed)
        n, dt = rng.randint(20, 400), 10 ** rng.uniform(-2.6, -1)
        times = np.round(rng.uniform(-5, 5) + dt * np.arange(n), 3)
        np.savez(tmp_path / "a.npz", t=times, u=times)
        assert abs(read(tmp_path / "a.npz").dt - dt) < 2e-3 / (n - 1), seed
        k = rng.randrange(1, n - 1)
        np.savez(tmp_path / "a.npz", t=np.delete(times, k), u=times[1:])
        with pytest.raises(ValueError, match=f"sample {k}: there is a gap"):
            read(tmp_path / "a.npz")


def test_any_typo_in_a_row_changes_that_row_alone_or_is_refused(tmp_path):
    for seed in range(TRIALS):
        rng = random.Random(seed)
        table = random_table(rng)
        k = rng.choice([0, len(table.rows) - 1, rng.randrange(len(table.rows))])
        line = table.separator.join(table.rows[k])
        at = rng.randrange(len(line))
        typo = rng.choice(["", *'07.,;\t -+e"x'])
        table.rows[k] = [line[:at] + typo + line[at + rng.randint(0, 1) :]]
        table.save(tmp_path / "a.txt", rng)
        try:
            record = read(tmp_path / "a.txt")
        except ValueError as error:
            assert re.search(r"line \d", str(error)), seed
            continue
        assert record.names == tuple(table.channels), seed
        for name, values in table.channels.items():
            assert len(record[name]) == len(values), seed
            assert set(np.flatnonzero(record[name] != values)) <= {k}, seed


def scrambled(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 6)):
        k = rng.randrange(len(data) + 1)
        data[k : k + rng.choice([0, 1, 1, 20])] = rng.choices(
            b'0159.,;\t\n\r "-+eE#(:x\0\xff', k=rng.randint(0, 2)
        )
    return bytes(data[: rng.choice([None, None, rng.randint(0, len(data))])])


def assert_sound_or_refused(path):
    """A refusal must be one of the reader's own, not an accident inside a library."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QLTFWarning)
            record = read(path)
    except ValueError as error:
        assert re.match(r"(line \d|sample \d|its? |the rows |['\"])", str(error).split(": ", 1)[1])
    else:
        assert record.names and all(np.isfinite(record[name]).all() for name in record.names)
        assert record.dt is None or 0 < record.dt < np.inf


def test_any_scrambled_text_is_read_or_refused(tmp_path):
    path = tmp_path / "a.txt"
    for seed in range(TRIALS):
        rng = random.Random(seed)
        table = random_table(rng)
        del table.rows[rng.randint(1, 12) :]
        table.save(path, rng)
        path.write_bytes(scrambled(path.read_bytes(), rng))
        assert_sound_or_refused(path)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: savemat(path, {"u": U}, do_compression=True),
        lambda path: save_npz(path, {"u": U}),
        lambda path: save_v73(path, {"u": U}),
        lambda path: save_uff(path, {"id1": "u"}),
        lambda path: save_wav(path, 2),
    ],
    ids=["mat", "npz", "v7.3", "uff", "wav"],
)
def test_any_binary_file_cut_short_is_refused(tmp_path, save):
    path = tmp_path / "a.mat"
    save(path)
    whole = path.read_bytes()
    for length in random.Random(0).sample(range(len(whole) - 4), 30):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut short|it is empty|no channel"):
            read(path)
