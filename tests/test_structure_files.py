"""A structure in a study file, with its matrices in MAT, NPZ or Matrix Market files."""

import numpy as np
import pytest
from scipy import io, sparse

from qltf_jax.cli.study.study import Study
from qltf_jax.cli.study.tables.matrices import read_matrix

K = np.array([[2e4, -1e4, 0], [-1e4, 2.5e4, -1.5e4], [0, -1.5e4, 1.5e4]])
M = np.diag([1.0, 2.0, 0.5])
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% stiffness\n2 2 2\n1 1 1.5e3\n2 1 -2\n"
STUDY = """
[system]
kind = "structure"
rayleigh = [2.0, 1e-5]
load = { dof = 2 }
taps = { dof = [0, [1, 2]] }
force = ["k3*x^3", "4x'^2"]
read = [[1, 0, 0], [0, 0, 1]]
params = { k3 = 1e7 }
"""


def system(folder, text):
    (folder / "study.toml").write_text(text)
    return Study(folder / "study.toml").system()


@pytest.mark.parametrize(
    "source",
    [
        'file = "rig.mat"',
        'file = "rig.npz"',
        'M = "rig.mat:model.mass"\nK = "K.mtx"',
        'file = "rig.mat"\nM = "model.mass"\nK = "K.npz"',
    ],
)
def test_every_format_gives_the_same_structure(tmp_path, source):
    io.savemat(tmp_path / "rig.mat", {"M": M, "K": sparse.csc_array(K), "model": {"mass": M}})
    np.savez(tmp_path / "rig.npz", M=M, K=K)
    sparse.save_npz(tmp_path / "K.npz", sparse.csr_array(K))
    io.mmwrite(tmp_path / "K.mtx", sparse.coo_array(K), symmetry="symmetric")
    rig = system(tmp_path, STUDY + source)
    found = [m.toarray() for m in rig._condensed.matrices]
    np.testing.assert_allclose(found, [K, 2 * M + 1e-5 * K, M], rtol=1e-15)
    np.testing.assert_array_equal(rig._condensed.right, [[0, 0, 1], [-1, 0, 0], [0, 1, -1]])
    np.testing.assert_allclose(rig._forces(np.array([0.1, 5]), np.array([7, 3.0])), [1e4, 36])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dof = 2", "dof = 3", "count from 0 to 2"),
        ("[1, 2]]", "[1, 1]]", "pairs"),
        ("4x'^2", "4x''^2", "x and x' alone"),
        ("k3 = 1e7", "k3 = 1e7, k5 = 1", "'k5' does not occur"),
        ("rayleigh = [2.0, 1e-5]", "", "for C, .*unknown matrix 'C'"),
        ("rig.npz", "none.npz", "cannot open"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    np.savez(tmp_path / "rig.npz", M=M, K=K)
    with pytest.raises(ValueError, match=message):
        system(tmp_path, (STUDY + 'file = "rig.npz"').replace(old, new))


@pytest.mark.parametrize(
    "content",
    [
        MARKET.replace("\n", "\r\n").encode("utf-8-sig"),
        MARKET.upper().encode("utf-16"),
        MARKET.replace("1.5e3", "\t+1.5D+03 ").replace("2 1 -2", "\n1 2 -2.").encode(),
    ],
)
def test_matrix_market_as_other_programs_write_it(tmp_path, content):
    (tmp_path / "K.mtx").write_bytes(content)
    assert read_matrix(tmp_path / "K.mtx", None).toarray().tolist() == [[1500, -2], [-2, 0]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5e3", "1,5e3", "line 4 is not an entry"),
        ("1 1 1.5e3", "1 2 -2", "both triangles"),
        ("real", "pattern", "must be real"),
        ("2 2 2", "2 2 3", "cut short"),
    ],
)
def test_matrix_market_that_would_be_misread(tmp_path, old, new, message):
    (tmp_path / "K.mtx").write_text(MARKET.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / "K.mtx", None)
