"""NREL's WOMBAT, unchanged, as a function of its vessels and its repair strategy."""

from __future__ import annotations

import os
from typing import Any


def wind_farm(
    crew_boats: int = 3,
    support_after: int = 3,
    lift_after: int = 3,
    charter_days: int = 28,
    days: int = 90,
    seed: int = 0,
) -> dict[str, float]:
    """The Dinwoodie base case: 80 turbines, in the weather of Alpha Ventus from 2003.

    A failure stops its turbine. The support vessel is called once ``support_after``
    repairs wait for it, and stays for ``charter_days``. The heavy-lift vessel is called
    after ``lift_after``.
    """
    from wombat import Simulation
    from wombat.core.library import DINWOODIE, load_yaml

    def vessel(file: str, **changes: Any) -> dict[str, Any]:
        return load_yaml(DINWOODIE / "vessels", f"{file}.yaml") | changes

    vessels = {
        f"boat {i}": vessel("ctv1", name=f"Crew Transfer Vessel {i}")
        for i in range(1, crew_boats + 1)
    }
    vessels["support"] = vessel(
        "fsv_requests", strategy_threshold=support_after, charter_days=charter_days
    )
    vessels["lift"] = vessel("hlv_requests", strategy_threshold=lift_after)
    config = load_yaml(DINWOODIE / "project" / "config", "base_100pct_reduction.yaml")
    config |= {"vessels": vessels, "service_equipment": list(vessels)}
    config["end_year"] = config["start_year"] + days // 366
    config["name"] = f"process {os.getpid()}"  # it names the log files
    farm = Simulation(DINWOODIE, config, random_seed=seed)
    farm.run(24 * days, save_metrics_inputs=False, delete_logs=True)
    available = farm.metrics.time_based_availability("project", "windfarm")
    spent = farm.metrics.opex("project")
    return {
        "availability (%)": 100 * available.to_numpy().item(),
        "cost (million)": spent.to_numpy().item() / 1e6,
    }
