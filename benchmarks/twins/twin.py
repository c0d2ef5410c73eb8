"""Twins of public logs and of known processes."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import desim
from benchmarks.harness import ROOT, Figure, benchmark, cpu_timed, public_data
from desim.twin import discover, read_log
from tests.twin import processes

SIM = desim.Simulator(workers=1)
LOAN_STAFF = {"AML Investigator": 2, "Applicant": 1, "Appraiser": 2, "Clerk": 8}
LOAN_STAFF |= {"Loan Officer": 4, "Senior Officer": 2}
LOGS = {
    "Loan": "loan-log.csv.gz",
    "Purchasing": "purchasing-log.csv.gz",
    "Patients": "patients-log.csv",
    "Help desk": "helpdesk-log.xes.gz",
    "Repair": "repair-log.xes.gz",
}


def logs(quick):
    """The public logs by name, and those in the folder that DESIM_LOGS names."""
    paths = {name: public_data(file) for name, file in LOGS.items()}
    if folder := os.environ.get("DESIM_LOGS"):
        paths |= {
            path.name.split(".")[0]: path for path in sorted(Path(folder).iterdir())
        }
    for name, path in list(paths.items())[: 1 if quick else None]:
        yield name, quietly(read_log, path)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        return function(*arguments, **options)


@benchmark("A twin against its own log")
def own_logs(quick):
    """A twin is discovered from a whole log, and runs 100 times with its own arrivals.
    The log's figures are over its finished cases. Beside it is the same twin without
    its histories, in which all cases are alike and routing remembers one step.

    The logs that are named by their files were added through the folder `DESIM_LOGS`.
    `batching`, `consulta`, `insurance` and `production` are from the history of
    [Simod](https://github.com/AutomatedProcessImprovement/Simod); `sepsis` from
    [eventdataR](https://github.com/bupaverse/eventdataR); `operating-rooms`, a table of
    visits, from [or_dashboard](https://github.com/sharvinee/or_dashboard); and the others
    from the test data of [pm4py](https://github.com/process-intelligence-solutions/pm4py).
    Nothing was changed to suit `interval`, `receipt` or `reviewing`; the others were
    looked at during development.
    """
    met, held = [], []
    for name, log in logs(quick):
        twin, real = quietly(discover, log), log.cycle_times
        errors = []
        for each in (twin, twin.replace(histories=None, learned_waits={})):
            runs = SIM.sample(each, 5 if quick else 100, seed=1)
            figures = runs["cycle_time"].mean(), runs["cycle_time_90"].mean()
            errors.append(np.divide(figures, [real.mean(), real.quantile(0.9)]) - 1)
        mean = SIM.estimate(twin, "cycle_time", n=5 if quick else 30, seed=1)
        held.append(mean.low <= real.mean() <= mean.high)
        met.append(bool((np.abs(errors[0]) <= [0.05, 0.1]).all()))
        yield Figure(
            f"{name}: errors of the mean and of the 0.9 quantile",
            "{:+.1%}, {:+.1%}".format(*errors[0])
            + ", with a learned wait" * bool(twin.learned_waits),
            "within 5% and 10%",
            met[-1],
            "without histories: {:+.1%}, {:+.1%}".format(*errors[1]),
        )
    yield Figure("Logs within 5% and 10%", f"{sum(met)} of {len(met)}", "all", all(met))
    yield Figure(
        "The 95% interval holds the log's mean",
        f"{sum(held)} of {len(held)}",
        "all",
        all(held),
    )


_TIMING = """
import sys, time, timeit, warnings
import desim
from desim.twin import discover
warnings.simplefilter("ignore")
twin, simulator, n = discover(sys.argv[1]), desim.Simulator(workers=1), int(sys.argv[2])
simulator.sample(twin, 1, seed=0)
timer = timeit.Timer(lambda: simulator.sample(twin, n, seed=1), timer=time.process_time)
print(min(timer.repeat(3, 1)) / n)
"""


@benchmark("The speed of a twin")
def speed(quick):
    """Processor time for one run of the twin of a whole log, with all its outputs, at
    the best of three tries. The peer is the twin of the first release, commit 9b90a9b,
    which had a SimPy engine of its own. It runs from a temporary copy of that commit.
    """

    def seconds(folder, path, n):
        command = [sys.executable, "-c", _TIMING, str(path), str(n)]
        environment = os.environ | {"PYTHONPATH": str(folder)}
        return float(subprocess.check_output(command, cwd=folder, env=environment))

    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(
            ["git", "archive", "9b90a9b", "desim"], cwd=ROOT
        )
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name, file in list(LOGS.items())[: 1 if quick else None]:
            path = public_data(file).resolve()
            before, now = (
                seconds(old, path, 2 if quick else 8),
                seconds(ROOT, path, 200),
            )
            yield Figure(
                f"{name}: one run",
                f"{1000 * now:.1f} ms, {before / now:.0f} times as fast",
                "≥ 30 times",
                before >= 30 * now,
                f"first release: {1000 * before:.0f} ms",
            )


@benchmark("Twins of public event logs")
def public_logs(quick):
    """A twin is discovered from the first 70% of the cases, and its mean cycle time
    (30 runs) is set against that of the finished later cases. Replaying the earlier
    part means taking its own mean as the prediction. The cause of an error is what
    `twin.drift` and `twin.validate` find in the later cases. The loan log's staff
    are known from its source; its role column is removed before it is read.
    """
    for name, file in list(LOGS.items())[:3]:
        source = public_data(file)
        if name == "Loan":
            source = pd.read_csv(source).drop(columns="role")
        earlier, later = read_log(source).split(0.7)
        with warnings.catch_warnings(record=True, action="always") as caught:
            twin, truth = discover(earlier), later.cycle_times.mean()
        mean = SIM.estimate(twin, "cycle_time", n=3 if quick else 30, seed=1).value
        error, replay = mean / truth - 1, earlier.cycle_times.mean() / truth - 1
        yield Figure(
            f"{name} log: error of the mean cycle time ({truth:.1f} h)",
            f"{error:+.1%}" + _unsteady(caught),
            *(("within 10%", bool(abs(error) <= 0.1)) if name == "Loan" else ()),
            beside=f"replaying the earlier part: {replay:+.1%}",
        )
        if name == "Loan":
            sizes = {pool: each.size for pool, each in twin.pools.items()}
            right = sum(sizes.get(pool) == size for pool, size in LOAN_STAFF.items())
            measured = f"{right} of {len(sizes)}"
            yield Figure(
                "Loan log: staff pools right", measured, "all 6", sizes == LOAN_STAFF
            )
        else:
            yield Figure(
                f"{name} log: cause of what remains", _cause(twin, later, quick)
            )


def _unsteady(caught):
    warned = any("not steady" in str(each.message) for each in caught)
    return ", with a warning that the log is not steady" if warned else ""


def _cause(twin, later, quick):
    check = twin.validate(later, n=5 if quick else 20, seed=1)
    waits = [row for row in check.rows if row["what"] == "wait" and row["differs"]]
    causes = []
    if waits:
        worst = max(waits, key=lambda row: abs(row["log"] - row["twin"]))
        causes.append(
            f"the wait for {worst['station']} became {worst['log']:.0f} h, "
            f"against the twin's {worst['twin']:.0f} h"
        )
    causes += [
        f"{row['station']}, {row['what']}: {row['before']:.2f} to {row['now']:.2f}"
        for row in twin.drift(later).rows
        if row["drifted"]
    ]
    return "; ".join(causes) or "sampling noise: no difference is significant"


@benchmark("Drift")
def drift(quick):
    """Each of 25 twins is discovered from its own log of 1,000 cases of the SimPy
    clinic. It then sees 8 new logs of 200 cases of the same process, and 4 in which
    the consultation takes 25% longer. A false alarm is a report that flags anything
    at all. Located means that the consultation's service time, and no other, is
    flagged.
    """
    seeds, alarms, located = iter(range(10_000, 10**6)), [], []

    def flagged(twin, slower):
        log = read_log(processes.clinic(next(seeds), cases=200, slower=slower))
        return [(r["station"], r["what"]) for r in twin.drift(log).rows if r["drifted"]]

    for _ in range(1 if quick else 25):
        twin = discover(processes.clinic(next(seeds), cases=1000))
        alarms += [bool(flagged(twin, 1.0)) for _ in range(8)]
        for _ in range(4):
            slow = [
                station for station, what in flagged(twin, 1.25) if what == "service"
            ]
            located.append(slow == ["consult"])
    yield Figure(
        "A 25% longer service is detected and located",
        f"{sum(located)} of {len(located)}",
        "detected and located",
        bool(np.mean(located) >= 0.9),
    )
    yield Figure(
        "False alarms",
        f"{np.mean(alarms):.1%} of {len(alarms)}",
        "≤ 5%",
        bool(np.mean(alarms) <= 0.05),
    )


@benchmark("Large event logs")
def large_logs(quick):
    """A log of the SimPy clinic is repeated, week after week, up to a million events,
    shuffled, and saved as CSV. Loading includes sorting and the search for
    duplicates. Times are processor seconds, the best of five for loading. Discovery
    includes the simulation with which it checks itself, whose cost is fixed.
    """
    size = 50_000 if quick else 1_000_000
    base = processes.clinic(1, cases=2500)
    weeks = pd.Timedelta(weeks=5)
    table = pd.concat(
        base.assign(
            case=base["case"] + f"-{k}",
            start=base["start"] + k * weeks,
            end=base["end"] + k * weeks,
        )
        for k in range(size // len(base) + 1)
    )[:size]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        table.sample(frac=1, random_state=0).to_csv(path, index=False)
        log, peer, ours = read_log(path), np.inf, np.inf
        for _ in range(1 if quick else 5):
            plain = cpu_timed(lambda: pd.read_csv(path, parse_dates=["start", "end"]))
            peer = min(peer, plain[1])
            ours = min(ours, cpu_timed(lambda: read_log(path))[1])
    yield Figure(
        f"Loading {len(log):,} events",
        f"{ours / peer:.2f} times pandas ({ours:.2f} s)",
        "≤ 3 times",
        ours <= 3 * peer,
        f"pandas.read_csv with dates: {peer:.2f} s",
    )
    parts = [read_log(table[: size // k]) for k in (4, 2)]
    seconds = [cpu_timed(lambda each=each: discover(each))[1] for each in (*parts, log)]
    yield Figure(
        "Discovery from a quarter, a half and all of them",
        ", ".join(f"{each:.1f} s" for each in seconds),
        "linear growth",
        seconds[2] <= 4.4 * seconds[0] and seconds[2] <= 2.2 * seconds[1],
    )
