"""Results as tables."""

import sys

import jax
import numpy as np
import pytest

import qltf_jax as qj
from qltf_jax.spectra.lines import Lines
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.spectra.table import columns


class Held(ByOrder):
    """A result with the given orders."""

    def __init__(self, *lines):
        self._set(held=lines, orders=tuple(x.order for x in lines))

    def _lines(self, position):
        return self.held[position]


class Uncertain(Lines):
    _children = (*Lines._children, "stderr")


def lines(shape, u_shape, kind=Lines):
    G, U = (1 + np.arange(np.prod(s)).reshape(s) * 1j for s in (shape, u_shape))
    return kind(2, np.arange(1.0, 1 + shape[-1]), G, 2 * G, U, np.ones(shape, bool))


def test_a_response_row_by_row():
    r = qj.qltf(qj.Duffing(10.0, 0.1, 1e3, 5e5), qj.Multitone([1, 3], [1, -0.5]), 2)
    table = r.to_pandas()
    assert " ".join(table) == (
        "order omega hz G_re G_im G_abs G_phase_deg Y_re Y_im U_re U_im valid error"
    )
    assert list(table["order"]) == [1, 1, 2, 2, 2, 2]
    assert list(table["omega"]) == [1, 3, 0, 2, 4, 6]
    H = 1 / (99 + 2j)
    first = [1, 1, 0.5 / np.pi, H.real, H.imag, abs(H), np.angle(H, deg=True)]
    assert list(table.iloc[0])[:-2] == pytest.approx(
        [*first, np.pi * H.real, np.pi * H.imag, np.pi, 0]
    )
    (invalid,) = table[~table["valid"]].itertuples()
    assert invalid.omega == 2 and np.isnan(invalid.G_abs) and invalid.Y_re != 0


def test_outputs_share_the_input_and_keep_their_errors():
    stderr = np.arange(6.0).reshape(2, 3)
    table = columns(Held(lines((2, 3), (3,), Uncertain)._replace(stderr=stderr)))
    assert list(table["output"]) == [0, 0, 0, 1, 1, 1]
    assert list(table["U_im"]) == [0, 1, 2, 0, 1, 2]
    assert list(table["G_im"]) == list(table["stderr"]) == list(range(6))


def test_a_batch_stands_before_the_outputs():
    table = columns(Held(lines((2, 2, 1), (2, 1))))
    assert list(table["axis_0"]) == list(table["U_im"]) == [0, 0, 1, 1]
    assert list(table["output"]) == [0, 1, 0, 1]


def test_refusals(monkeypatch):
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda x: columns(Held(x)))(lines((3,), (3,)))
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="extra 'tables'"):
        Held(lines((3,), (3,))).to_pandas()
