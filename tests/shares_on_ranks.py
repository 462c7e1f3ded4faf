"""Run by test_parallel.py under MPI: prints how far divided products are from whole ones."""

import json

from mpi4py import MPI

import numpy as np

from nls_fem.linalg.dense import Compact, looped
from nls_fem.linalg.shares import Shares
from nls_fem.runtime.parallel import Crew

POINTS, MODES, STEPS = 101, 37, 5
crew = Crew(MPI.COMM_WORLD)
shares = crew.services["shares"] = Shares(crew)
random = np.random.default_rng(0)


def drawn(*shape, dtype=complex):
    return random.normal(size=(*shape, 2)).view(complex)[..., 0].astype(dtype)


def gap(found, wanted):
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def swept(run, matrices, turns, loads, sources):
    """All that the three loops give."""
    envelopes, tangent, adjoint = np.zeros_like(loads), loads.copy(), loads.copy()
    envelopes[0] = loads[0]
    fields, factors, by_sources = np.zeros((3, STEPS, POINTS), "c8")
    kept = fields, factors, np.zeros((STEPS, POINTS), "f4")
    medium = np.full((STEPS, POINTS), 0.2), np.arange(STEPS * POINTS).reshape(STEPS, -1) / 1e3, None
    run("forward", matrices, turns, envelopes, (*medium, *kept), np.ones(2))
    run("tangent", matrices, turns, tangent, (*kept, sources), np.zeros(0))
    run("adjoint", matrices, turns, adjoint, (*kept, by_sources), np.zeros(0))
    return envelopes, *kept, tangent, adjoint, by_sources


def gaps():
    found = []
    for _ in range(3):  # a new matrix may get the id of one that has gone
        matrix = np.linalg.qr(random.normal(size=(POINTS, MODES)))[0].astype("f4")
        c, w = drawn(4, MODES, dtype="c8"), drawn(4, POINTS, dtype="c8")
        found.append(gap(shares.product(matrix, c, False), c @ matrix.T))
        found.append(gap(shares.product(matrix, w, True), w @ matrix))
        values = Compact.of(matrix)
        turns = np.exp(1j * random.normal(size=(STEPS, MODES)))
        given = turns, drawn(STEPS + 1, MODES), drawn(STEPS, POINTS, dtype="c8")
        both = (swept(run, (values, values.times(0.9)), *given) for run in (shares.looped, looped))
        found += map(gap, *both)
    return found


found = crew.lead(gaps)
held = MPI.COMM_WORLD.allgather(len(shares._held))
if not MPI.COMM_WORLD.rank:
    print(json.dumps([found, held]))
