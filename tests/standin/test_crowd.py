"""The table of entities inside a D-GGMM, against a plain list."""

import numpy as np

from desim.compiled.jit import kernel
from surrogate.standin.generative import crowd


@kernel(allocates=False)
def change(ticket, rank, state, inside):
    """Let the next entity in or, given a rank, one out; return who is found there."""
    if rank < 0:
        crowd.enter(ticket * 0.5, ticket, state, inside)
        return -1.0, -1.0, -1
    slot = crowd.slot_at(rank, state, inside)
    found, turn = inside[slot, crowd.TICKET], rank * (ticket % 2)
    in_turn = inside[crowd.first_in_turn(state) + turn, crowd.IN_TURN]
    ranked = crowd.rank_of(crowd.slot_of(found, state, inside), inside)
    crowd.leave(slot, turn, state, inside)
    return found, in_turn, ranked


def test_ranks_tickets_and_turns_survive_holes_and_growth():
    rng, listed, turns = np.random.default_rng(0), [], []
    state = np.zeros(crowd.FIELDS)
    inside = crowd.with_room(state, np.zeros((0, crowd.CLASS)), 2)
    for ticket in range(6_000):
        if listed and rng.random() < (0.4 if ticket % 2_000 < 900 else 0.65):
            rank = int(rng.integers(len(listed)))
            expected = listed.pop(rank), turns.pop(rank * (ticket % 2)), rank
            assert change(ticket, rank, state, inside) == expected
            continue
        if len(listed) == len(inside) // 2:
            inside = crowd.with_room(state, inside, 2 * len(listed))
        change(ticket, -1, state, inside)
        listed.append(ticket)
        turns.append(ticket * 0.5)
    assert 256 < len(inside) < 2_000
