"""The steps of ``StandIn.fit`` around the learning itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from desim.core.model import Model
from desim.substitution.passages import Recording, Run
from desim.substitution.recording.attributes import RESULT
from surrogate.standin.effects.readings import queue_readings
from surrogate.standin.fidelity import checking
from surrogate.standin.fidelity.approximations import find_flaws
from surrogate.standin.fitted import Understudy
from surrogate.standin.inputs import flat_parameters
from surrogate.standin.replay import drawn, probing
from surrogate.standin.replay.inside import Seen
from surrogate.standin.replay.latent import with_queues
from surrogate.standin.replay.learning import learn
from surrogate.standin.replay.plan import Plan
from surrogate.standin.replay.regression import Options
from surrogate.standin.replay.sources import Recorded

FEWEST = 30  # passages that must have been seen to their end


def fit(recording: Recording, options: Options) -> Understudy:
    """Learn a part, and note what of it is not reproduced."""
    _require_enough(recording)
    runs, part, source = recording.runs, recording.part, _source(recording, options)
    made = Understudy(source, part, str(part or ""), networks=source is None)
    made.findings.update(recording.findings)
    if callable(recording.features):
        made.features = recording.features
    made.seen = _heaviest(runs, made.plan if source else None)
    if source is None:
        made.default = runs[0].model if len({run.model for run in runs}) == 1 else None
        return made
    # A value that was read off a queue counts as lost.
    bank, readings = source.bank, queue_readings(runs, source.bank.rules)
    bank.reproduced = [pair for pair in bank.reproduced if pair not in readings]
    if any(owner == RESULT for owner, _ in readings):
        made.findings.obstacles.add("returns a count of one of its own queues")
    if not (made.findings.shared or made.findings.obstacles):
        made.flaws, made.off = checking.check_fit(made, runs, part)
        made.flaws += find_flaws(runs, bank) if part else []
        made.flaws += [
            f"the part {what}, and the stand-in only estimates that wait from the crowd"
            for what in sorted(made.findings.roughly)
        ]
    return made


def _require_enough(recording: Recording) -> None:
    outcomes = [passage.outcome for passage in recording]
    left = outcomes.count("left")
    if left < FEWEST:
        what = f"{recording.part} was" if recording.part else "the part was"
        raise ValueError(
            f"{what} entered {len(outcomes)} times but left only {left} times, too rarely "
            f"to learn from; at least {FEWEST} are needed. Record more or longer runs, "
            "or pick a function that returns for each entity, not a server's loop"
        )


def _source(recording: Recording, options: Options) -> Recorded | None:
    """What is learned from passages. A network carries its own description."""
    runs, named = recording.runs, recording.features
    models = list(dict.fromkeys(run.model for run in runs))
    if recording.part is None and models != [None]:
        for network in models:
            drawn.check_network(network)
        return None
    if recording.part is None:
        runs = with_queues(runs, options.seed)
    numbers = {model: number for number, model in enumerate(models)}
    designs = [flat_parameters(model.params) if model else {} for model in models]
    servers: list[dict[str, float]] = [{} for _ in models]
    for run in runs:
        own = servers[numbers[run.model]]
        own |= {n: max(count, own.get(n, 0)) for n, count in run.servers.items()}
    names = [] if named is None or callable(named) else named
    bank = learn(runs, designs, [numbers[run.model] for run in runs], names, options)
    first = probing.fingerprint(runs[0], bank) if recording.part else {}
    return Recorded(bank, designs, servers, first)


def _heaviest(runs: Sequence[Run], plan: Callable[[Model | None], Plan] | None) -> Seen:
    """The highest load that any run was offered, to any time, and the largest crowd."""
    load, crowd = 0.0, 0
    for run in runs:
        entered, left = run.times()
        counts = np.arange(1, len(entered) + 1)
        gone = np.sort(left).searchsorted(entered, "right")
        crowd = max(crowd, (counts - gone).max())
        if plan is None:
            load = max(load, *run.model.loads.values())  # type: ignore[union-attr]
            continue
        with np.errstate(all="ignore"):
            rates = (counts - 2 * np.sqrt(counts)) / (entered - entered[0])
            rates = np.append(rates, len(counts) / (run.end - entered[0]))
        rate = rates[np.isfinite(rates)].max(initial=0)
        load = max(load, rate * plan(run.model).work)
    return Seen(float(load), int(crowd))
