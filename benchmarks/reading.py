"""Reading a million rows of delimited text."""

from pathlib import Path

import numpy as np
import pandas as pd


def write_million_rows(path: Path) -> None:
    """Write a time column, rounded in print, and two channels of noise."""
    rows = 1_000_000
    noise = np.random.default_rng(0).standard_normal((2, rows))
    table = np.column_stack([np.arange(rows) / 51200, *noise])
    np.savetxt(path, table, fmt="%.6f", delimiter=",", header="time (s),u,y", comments="")


def read_with_pandas(path: Path) -> pd.DataFrame:
    """The baseline: pandas with its defaults, which checks nothing."""
    return pd.read_csv(path)
