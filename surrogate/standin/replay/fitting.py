"""From recorded passages to a replay: the steps around the learning itself."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from desim.core.model import Model
from desim.substitution.checking.parameters import flat_parameters
from desim.substitution.effects.signals import lost_signals
from desim.substitution.networks import highest_load
from desim.substitution.recording.exchanges import with_exchanges
from desim.substitution.recording.itinerary import LIMIT, QUIT
from desim.substitution.runs import RecordedRun, Recording
from surrogate.standin.fidelity import checking
from surrogate.standin.fidelity.approximations import find_flaws
from surrogate.standin.fidelity.hidden_inputs import hidden_input
from surrogate.standin.fidelity.independence import dependences
from surrogate.standin.inputs import COUNT_AT, TrainingOptions, state_traits
from surrogate.standin.replay import probing
from surrogate.standin.replay.fitted import Replay
from surrogate.standin.replay.itineraries import from_network
from surrogate.standin.replay.itineraries.from_observations import with_queues
from surrogate.standin.replay.itineraries.sources import Recorded
from surrogate.standin.replay.itineraries.table import ItineraryTable
from surrogate.standin.replay.learning.fit import learn
from surrogate.standin.replay.plan import ReplayPlan
from surrogate.standin.replay.queue_traits import stations_in, with_queue_traits
from surrogate.standin.run import Seen

MOST_UNFINISHED = 0.25  # of the records
_ADVICE = "The part may do what its queues cannot, such as pick the shortest of them"
_HIDDEN = (
    "In the part, {} depends on something that the stand-in does not follow, since "
    "entities that draw the same random numbers differ in it."
)


def fit(recording: Recording, options: TrainingOptions) -> Replay:
    """Learn a part, and note what of it is not reproduced."""
    first_runs = [run for run in recording.runs if run.model == recording.runs[0].model]
    recording = _as_replayed(recording)
    runs, part, source = recording.runs, recording.part, _source(recording, options)
    made = Replay(source)
    made.describe_part(recording)
    made.findings = made.findings.for_replay()
    made.seen = _traffic(runs, made.plan if source else None)
    covers_more = runs[0].model is not None and _computes_congestion(recording, source)
    if covers_more:
        made.seen = dataclasses.replace(made.seen, lightest=0.0, covers_more=True)
    made.seen = made.seen.within(recording)
    if source is None:
        made.default = runs[0].model if len({run.model for run in runs}) == 1 else None
        return made
    table, findings = source.table, made.findings
    if part:
        source.fingerprint = probing.fingerprint(first_runs[0], table)
        source.fingerprint["repeat"] = probing.first_passages(first_runs)
        source.fingerprint["version"] = recording.version and vars(recording.version)
    findings.obstacles |= lost_signals(recording, table.reproduced)
    if part is None:  # the queues behind observations are a guess
        made.worth = checking.worth_on_records(made, runs)
    if not (findings.shared or findings.obstacles):
        # Runs in spells are repeated without their model, and so without its ties.
        if not (findings.competing | findings.exchanged and math.isnan(runs[0].load)):
            made.flaws = checking.check_fit(made, runs, part, _ADVICE)
        made.flaws += find_flaws(runs, table) if part else []
        made.flaws += [
            f"the part {what}, and the stand-in only estimates that wait from the crowd"
            for what in sorted(made.findings.roughly)
        ]
    made.guesses = [*_guesses(recording, table)] if part else []
    made.is_estimated = part is None or _is_estimated(recording, table)
    is_refused = findings.shared or findings.obstacles
    if part and not (made.is_estimated or made.guesses or made.flaws or is_refused):
        what = hidden_input(first_runs[0], part, made.features, table)
        findings.unfollowed.update([what] if what else [])
    made.notes += [_HIDDEN.format(what) for what in findings.unfollowed]
    made.is_estimated |= bool(findings.unfollowed)
    if part and made.is_estimated:
        worth: float = sum(passage.whole for passage in recording)
        if not (findings.competing | findings.exchanged):  # it can run by itself
            worth = min(worth, checking.worth_on_records(made, runs))
        made.worth = checking.worth_at_any_load(worth)
    return made


def _as_replayed(recording: Recording) -> Recording:
    """The same, with the real puts and gets that a replay makes, and the queues it sees."""
    runs = recording.runs
    if stations := recording.findings.exchanged:
        runs = [
            dataclasses.replace(
                run, passages=[with_exchanges(each, stations) for each in run.passages]
            )
            for run in runs
        ]
    return dataclasses.replace(recording, runs=with_queue_traits(runs))


def _computes_congestion(recording: Recording, source: Recorded | None) -> bool:
    """Whether its queues do all that heavier traffic would bring about in the part."""
    if source is None:
        return True
    if any(each["source"] == "crowd" for each in source.table.weights.inputs):
        return False
    if recording.findings.reacts:
        return False
    kinds = {kind for shape in {p.shape for p in recording} for kind, _ in shape}
    never_gave_up = LIMIT in kinds and QUIT not in kinds
    return not (never_gave_up or any(passage.readings for passage in recording))


def _is_estimated(recording: Recording, table: ItineraryTable) -> bool:
    """Whether a fitted rule sets its itineraries, or the ends of many were filled in."""
    unfinished = np.mean([passage.outcome == "inside" for passage in recording])
    sources = {each["source"] for each in table.weights.inputs}
    by_count = stations_in(table.traits)
    return bool(unfinished > MOST_UNFINISHED or sources - {"parameter"} or by_count)


def _guesses(recording: Recording, table: ItineraryTable) -> Iterator[str]:
    """What the part does that a replay's mean stay may not show it to get wrong."""
    for name in sorted(recording.findings.exchanged)[:1]:
        yield f"it takes from or adds to {name!r}, whatever that holds"
    for name in sorted(state_traits([*recording]) & table.cuts.keys()):
        if not name.startswith(COUNT_AT):
            yield f"it decides by {name}, which other entities change"
    if any(rule.rough for rule in table.rules):
        yield "a value that it writes depends on the waits or the time, and is only drawn"
    yield from dependences(recording.runs, table)


def _source(recording: Recording, options: TrainingOptions) -> Recorded | None:
    """What is learned from passages. A network carries its own description."""
    runs, named = recording.runs, recording.features
    models = list(dict.fromkeys(run.model for run in runs))
    if recording.part is None and models != [None]:
        for network in models:
            from_network.check_network(network)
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
    table = learn(runs, designs, [numbers[run.model] for run in runs], names, options)
    return Recorded(table, designs, servers)


def _traffic(
    runs: Sequence[RecordedRun], plan: Callable[[Model | None], ReplayPlan] | None
) -> Seen:
    """The range of loads that the runs were offered, to any time, and the largest crowd."""
    load, lightest, crowd = 0.0, math.inf, 0
    for run in runs:
        entered, left = run.times()
        counts = np.arange(1, len(entered) + 1)
        gone = np.sort(left).searchsorted(entered, "right")
        crowd = max(crowd, (counts - gone).max())
        if plan is None:
            load = max(load, highest_load(run.model))
            continue
        with np.errstate(all="ignore"):
            rates = (counts - 2 * np.sqrt(counts)) / (entered - entered[0])
            rates = np.append(rates, len(counts) / (run.end - entered[0]))
            least = np.min((counts + 2 * np.sqrt(counts)) / (entered - entered[0]))
            least = min(least, rates[-1])
        rate = rates[np.isfinite(rates)].max(initial=0)
        load = max(load, rate * plan(run.model).work)
        lightest = min(lightest, least * plan(run.model).work)
    return Seen(float(load), int(crowd), float(min(lightest, load)))
