import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of measured data (Silverbox, F-16, instrument files)."""
    if not os.environ.get("QLTF_DATA"):
        pytest.skip("set QLTF_DATA to the folder of measured data")
    return Path(os.environ["QLTF_DATA"])
