"""Tell a lithium-ion cell at 50% charge from its baseline at 30%, with the `qltf` command.

This is a changed state, not damage: the cell is the same. It shows that the test works on an
instrument's own files, whose period is 409.6 samples and whose records start at any phase.

The records are Y. Ji's (github.com/yuefan98/phd_thesis, MIT licence); the cell and the method are
those of M. Murbach, V. Hu and D. Schwartz, J. Electrochem. Soc. 165, A2758 (2018). Each is ten
periods of a 1 Hz current, at 0.3, 0.4 or 0.5 A. Set QLTF_DATA to the folder that holds `battery/`.
"""

import os
import shlex
import sys
from pathlib import Path

from qltf_jax.cli.main import main

if "QLTF_DATA" not in os.environ:
    sys.exit("set QLTF_DATA to the folder that holds battery/soc30_1Hz_0.3A.txt and the others")
FOLDER = Path(os.environ["QLTF_DATA"]) / "battery"
CHANNELS = ["-u", "Current (AC)", "-y", "Potential (AC)"]


def qltf(command, charge, options):
    """Run one command on the three records at this charge; returns its exit status."""
    files = sorted(FOLDER.glob(f"soc{charge}_1Hz_*.txt"))
    print(f"\n$ qltf {command} soc{charge}_1Hz_*.txt {shlex.join(CHANNELS)} {options}")
    return main([*command.split(), *map(str, files), *CHANNELS, *options.split()])


qltf("estimate", 30, "--order 2 --period auto --periods 5 --save cell.npz")
held_out = qltf("diagnose cell.npz", 30, "--skip-periods 5")
charged = qltf("diagnose cell.npz", 50, "--plot battery_baseline.png")
print(f"\nexit status {held_out} for the held-out periods at 30%, and {charged} at 50%")
