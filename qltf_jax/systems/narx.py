"""A fitted SysIdentPy model as the text of a difference equation. Only its attributes are read."""

from typing import Any

import numpy as np

from qltf_jax.core import checks

_SIGNALS = {1: "y", 2: "u"}  # a factor's code is 1000 times its signal, plus its lag; 0 is none


def as_text(model: Any) -> tuple[str, dict[str, float]]:
    """The equation, and its coefficients by name."""
    if not hasattr(model, "basis_function"):
        raise ValueError(f"expected a SysIdentPy model, such as FROLS, got {type(model).__name__}")
    if "Polynomial" not in (kind.__name__ for kind in type(model.basis_function).__mro__):
        raise ValueError(
            f"the model has a {type(model.basis_function).__name__} basis, and only Polynomial "
            "is supported: fit it with basis_function=Polynomial(degree)"
        )
    if getattr(model, "final_model", None) is None:
        raise ValueError("the model has not been fitted: call its fit method first")
    if getattr(model, "theta", None) is None:
        raise ValueError(
            f"a {type(model).__name__} has no coefficients theta; fit a polynomial with FROLS or "
            "another of SysIdentPy's structure selectors"
        )
    codes, theta = np.asarray(model.final_model), checks.fixed("theta", model.theta).ravel()
    if model.n_inputs > 1 or (codes >= 3000).any():
        raise ValueError("systems with several inputs are not supported: fit the model to one")
    if not (codes >= 2000).any():
        raise ValueError("no term of the model holds the input, so it has no response to one")
    if len(theta) != len(codes):
        raise ValueError(f"the model has {len(codes)} terms but {len(theta)} coefficients")
    params = {f"theta{i}": float(value) for i, value in enumerate(theta)}
    terms = [
        "*".join([name, *(f"{_SIGNALS[code // 1000]}[k-{code % 1000}]" for code in row if code)])
        for name, row in zip(params, codes.tolist(), strict=True)
    ]
    return "y[k] = " + " + ".join(terms), params
