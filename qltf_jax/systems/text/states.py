"""Which terms of a set of equations are states, and which are solved for at each instant."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qltf_jax.systems.text.expression import Term
from qltf_jax.systems.text.generic import PRIME, jacobian, null_space, quoted, slopes
from qltf_jax.systems.text.parsed import Parsed

_INSTEAD = "qltf and harmonic_balance take the equations as they are"


class Combined(NamedTuple):
    """Highest derivatives that occur only in fixed combinations, as across a floating capacitor.

    The unknowns `free` have one state less. Each of `kept` has, as its last state, the
    combination in which it has the weight 1. The equations `rows` tell the other weights.
    """

    kept: list[int]
    free: list[int]
    rows: list[int]


class States(NamedTuple):
    """Each unknown's states are its lower derivatives, or the samples before the one solved for."""

    solved: list[int]  # the order or lag of each unknown that is solved for
    counts: list[int]  # each unknown's states
    shifts: list[int]  # the lag at which each equation is taken
    combined: Combined | None = None
    refusal: str | None = None  # why there is no simulation


@lru_cache(256)
def states_of(parsed: Parsed) -> States:
    """The plan of a simulation, which depends on the text alone."""
    rows = [slopes(program) for program in parsed.programs]
    return _discrete(parsed, rows) if parsed.discrete else _continuous(parsed, rows)


def _higher_index(parsed: Parsed, matrix: np.ndarray) -> str | None:
    """`matrix` is the Jacobian in what is solved for."""
    if not (hidden := [parsed.unknowns[j] for j in null_space(matrix).involved]):
        return None
    return (
        f"the equations have an index above 1, so they cannot be simulated: {quoted(hidden)} can "
        f"only be found by {'shifting' if parsed.discrete else 'differentiating'} a constraint. "
        f"Substitute the constraint into the other equations; {_INSTEAD}"
    )


def _discrete(parsed: Parsed, rows: list[dict[Term, int]]) -> States:
    """Pryce's structural analysis: shift each equation so that it gives one newest sample."""
    from scipy.sparse import csgraph, csr_array

    names = parsed.unknowns
    lags = [[[t.order for t in row if t.signal == name] for name in names] for row in rows]
    newest = np.array([[min(own, default=np.inf) for own in row] for row in lags])
    oldest = np.array([[max(own, default=-np.inf) for own in row] for row in lags])
    equation, unknown = csgraph.min_weight_full_bipartite_matching(
        csr_array(np.where(np.isfinite(newest), newest + 1.0, 0))
    )
    solved = np.zeros(len(names))
    while True:
        shifts = solved[unknown] - newest[equation, unknown]
        sooner = np.minimum(solved, (newest + shifts[:, None]).min(0))
        if (sooner == solved).all():
            break
        solved = sooner
    counts = np.maximum((oldest + shifts[:, None]).max(0), 0) - solved
    states = States(*(x.astype(int).tolist() for x in (solved, counts, shifts)))
    shifted = [
        {term.lagged(shift): slope for term, slope in row.items()}
        for row, shift in zip(rows, states.shifts, strict=True)
    ]
    matrix = jacobian(shifted, list(map(Term, names, states.solved)))
    return states._replace(refusal=_higher_index(parsed, matrix))


def _continuous(parsed: Parsed, rows: list[dict[Term, int]]) -> States:
    """März's test of index 1, which allows a singular mass matrix with a constant null space."""
    names = parsed.unknowns
    top = [max(parsed.orders(name), default=0) for name in names]
    moving = np.flatnonzero(top)
    highest = [Term(names[j], top[j]) for j in moving]
    mass = jacobian(rows, highest)
    idle = null_space(mass)
    kept, free = moving[idle.independent].tolist(), moving[idle.dependent].tolist()
    solved = [order - (j in free) for j, order in enumerate(top)]
    combined = Combined(kept, free, null_space(mass.T).independent) if free else None
    states = States(solved, solved, [0] * len(rows), combined)

    matrix = jacobian(rows, list(map(Term, names, top)))
    below = jacobian(rows, [term.lagged(-1) for term in highest])
    matrix[:, free] = (below[:, None] * idle.vectors % PRIME).sum(2)
    elsewhere = null_space(jacobian([slopes(p, 1) for p in parsed.programs], highest))
    if not np.array_equal(elsewhere.vectors, idle.vectors):
        return states._replace(
            refusal=f"the derivatives of {quoted([names[moving[i]] for i in idle.involved])} occur "
            "only in a combination that changes with the signals, so the equations cannot be "
            f"simulated. Make that combination an unknown of its own; {_INSTEAD}"
        )
    late = [term for term in parsed.terms if term.delay and term.signal in names]
    # What is solved for, and follows a delayed term at once, passes each jump on for ever.
    prompt = null_space(np.c_[matrix, jacobian(rows, late)]).involved
    mixed = moving[idle.involved].tolist()
    for term in late:
        j = names.index(term.signal)
        sources = free if j in mixed and term.order == top[j] - 1 else [j] * (term.order == top[j])
        if term.order > top[j] - (j in mixed) or set(sources) & set(prompt):
            written = term.signal + "'" * term.order
            return states._replace(
                refusal=f"{written} is delayed, and no integration smooths it on its way round "
                f"the loop: such a neutral delay equation cannot be simulated. {_INSTEAD}"
            )
    return states._replace(refusal=_higher_index(parsed, matrix))
