"""A fitted SysIdentPy model as the text of a difference equation. Only its attributes are read."""

from typing import Any

import numpy as np

from qltf_jax.core import checks


def as_text(model: Any) -> tuple[str, dict[str, float], list[str]]:
    """The equation, its coefficients by name, and the inputs' names."""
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
    if not (codes >= 2000).any():
        raise ValueError("no term of the model holds the input, so it has no response to one")
    if len(theta) != len(codes):
        raise ValueError(f"the model has {len(codes)} terms but {len(theta)} coefficients")
    params = {f"theta{i}": float(value) for i, value in enumerate(theta)}
    # A factor's code is 1000 times its signal (y is 1, the inputs follow) plus its lag; 0 is none.
    count = max(model.n_inputs, codes.max() // 1000 - 1)
    inputs = ["u"] if count == 1 else [f"u{i + 1}" for i in range(count)]
    signals = dict(enumerate(["y", *inputs], 1))
    terms = [
        "*".join([name, *(f"{signals[code // 1000]}[k-{code % 1000}]" for code in row if code)])
        for name, row in zip(params, codes.tolist(), strict=True)
    ]
    # An input that no term was chosen for keeps its place.
    terms += [f"0*{name}[k]" for i, name in enumerate(inputs, 2) if i not in codes // 1000]
    return "y[k] = " + " + ".join(terms), params, inputs
