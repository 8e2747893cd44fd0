"""``python -m qltf_jax`` is the ``qltf`` command."""

import sys

from qltf_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
