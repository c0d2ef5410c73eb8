"""Fitting a stand-in by replay or as a D-GGMM, and choosing between the two."""

from __future__ import annotations

from desim.core.errors import unknown_name
from desim.core.garbage import seldom_collected
from desim.substitution.runs import Recording
from surrogate.standin.fidelity.checking import error_on_records
from surrogate.standin.fitted import FittedStandIn
from surrogate.standin.generative import fitting as generative
from surrogate.standin.inputs import TrainingOptions
from surrogate.standin.replay import fitting as replay
from surrogate.standin.replay.itineraries import from_network

METHODS = ("auto", "dggmm", "replay")
FEWEST = {"replay": 30, "dggmm": generative.FEWEST}  # passages seen to their end
RIVAL = 2_000  # passages from which a D-GGMM may take the place of a replay that runs
LONG, AMPLE = 1_000, 20_000  # steps from which a replay is slow; passages to rival it
AS_RIGHT = 0.03


@seldom_collected
def fit(recording: Recording, method: str, options: TrainingOptions) -> FittedStandIn:
    """Fit by one of ``METHODS``. The first of the result's notes says why that one."""
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    left = sum(passage.outcome == "left" for passage in recording)
    why = "it was asked for"
    if method == "auto":
        beyond = _beyond_replay(recording)
        method = "dggmm" if beyond and left >= FEWEST["dggmm"] else "replay"
        why = beyond or ""
        if beyond and method == "replay":
            why = f"{left} passages are too few for a D-GGMM, though {beyond}"
    _require(recording, left, FEWEST[method])
    made = (generative if method == "dggmm" else replay).fit(recording, options)
    if not why:
        made, why = _better_of(made, recording, left, options)
    made.notes.insert(0, f"The method is {made.method!r}, because {why}.")
    return made


def _beyond_replay(recording: Recording) -> str | None:
    """What the records show that recorded queues cannot reproduce, if anything."""
    findings = recording.findings
    if findings.unreplayable:
        return f"the part {min(findings.unreplayable)}"
    if supported := findings.supported - findings.competing - findings.exchanged:
        return f"processes that serve only the part also use {min(supported)!r}"
    for network in {run.model: None for run in recording.runs if not recording.part}:
        try:
            if network is not None:
                from_network.check_network(network)
        except ValueError as refusal:
            return str(refusal)
    return None


def _better_of(
    replayed: FittedStandIn, recording: Recording, left: int, options: TrainingOptions
) -> tuple[FittedStandIn, str]:
    """Keep a replay, unless a D-GGMM is right where it is not, or as right and faster."""
    if recording.findings.shared or recording.findings.replayable:
        return replayed, "it alone keeps the part's ties to the rest of the model"
    if replayed.flaws:
        if left < RIVAL:
            return replayed, f"{left} passages are too few for a D-GGMM to do better"
        learned = generative.fit(recording, options)
        if learned.flaws:
            return replayed, "a D-GGMM did not reproduce the records either"
        return learned, f"a replay fell short: {replayed.flaws[0]}"
    steps = sum(len(passage.shape) for passage in recording) / left
    if steps >= LONG and left >= AMPLE:
        learned = generative.fit(recording, options)
        if error_on_records(learned, recording.runs) <= AS_RIGHT:
            return (
                learned,
                f"it is as right as a replay of {steps:.0f} steps, and faster",
            )
    return replayed, "recorded queues reproduce the part"


def _require(recording: Recording, left: int, fewest: int) -> None:
    if left < fewest:
        entered = sum(len(run.passages) for run in recording.runs)
        what = f"{recording.part} was" if recording.part else "the part was"
        raise ValueError(
            f"{what} entered {entered} times but left only {left} times, too rarely "
            f"to learn from; at least {fewest} are needed. Record more or longer runs, "
            "or pick a function that returns for each entity, not a server's loop"
        )
