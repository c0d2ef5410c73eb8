"""treat-sim, unchanged, as a model and a space of its six capacities."""

from __future__ import annotations

from typing import Any

import desim

ARRIVALS = "00_arrivals"
OUTPUTS = ("05_total_time(non-trauma)", "08_total_time(trauma)", "09_throughput")
CAPACITIES = {
    "n_triage": (1, 4),
    "n_reg": (1, 4),
    "n_exam": (2, 7),
    "n_trauma": (1, 6),
    "n_cubicles_1": (1, 5),
    "n_cubicles_2": (1, 4),
}


def treatment_centre(seed: int = 0, **capacities: int) -> Any:
    from treat_sim.model import Scenario, single_run

    return single_run(Scenario(**capacities), random_no_set=seed)


def capacity_space() -> desim.Space:
    variables = {name: desim.Integer(*ends) for name, ends in CAPACITIES.items()}
    return desim.Space(desim.wrap(treatment_centre), variables)
