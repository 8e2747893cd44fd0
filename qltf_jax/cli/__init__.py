"""The ``qltf`` command."""
