"""Quasi-linear transfer functions of nonlinear systems, on JAX.

The names in ``__init__.pyi`` are the public interface; the modules behind them are not. Each is
imported when it is first used, so a script pays only for what it needs.
"""

import lazy_loader

from qltf_jax.core import float64 as _float64  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
