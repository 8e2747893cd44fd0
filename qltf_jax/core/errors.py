"""The package's warning and error classes, and the import of optional libraries."""

import importlib
import os
import warnings
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class QLTFWarning(UserWarning):
    """A result was returned, but there is a stated reason to doubt it.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", qj.QLTFWarning)  # stop at any such result
    """


def warn(message: str) -> None:
    """Issue a `QLTFWarning` that points at the first caller outside the package."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QLTFWarning, stacklevel=level)


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say which extra of this package brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which comes with the extra '{extra}': "
            f'run pip install ".[{extra}]" in the qltf_jax checkout'
        ) from error


class TooLarge(ValueError):
    """The work asked for cannot fit; raised before anything of that size is allocated.

    Examples
    --------
    >>> try:
    ...     qj.output_frequencies([1.0], order=1000)
    ... except qj.TooLarge as error:
    ...     print(error)
    too high an order: at least 1e+03, and the limit is 200. Lower the order.
    """

    def __init__(self, what: str, size: float, limit: float, remedy: str) -> None:
        super().__init__(f"{what}: at least {size:.3g}, and the limit is {limit:.3g}. {remedy}")
        self._parts = what, size, limit, remedy

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:  # for a pool of processes
        return type(self), self._parts
