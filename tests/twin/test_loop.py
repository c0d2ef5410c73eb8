import json

import numpy as np
import pandas as pd
import pytest

import desim
from desim.cli.app import main
from desim.twin import Activity, MismatchWarning, Pool, Twin, read_log
from tests.twin import processes

SIM = desim.Simulator(workers=1)


def log_of(rows):
    table = pd.DataFrame(rows, columns=["case", "activity", "start", "end"])
    return read_log(table, unit="hours")


def line(**changes):
    activities = {
        "a": Activity(service=1),
        "b": Activity(service=4, pools="p"),
        "c": Activity(service=1, delay=10),
    }
    return Twin(
        arrivals=1e-6,
        spacing=1,
        activities=activities,
        first={"a": 1},
        routing={"a": {"b": 1}, "b": {"c": 1}},
        pools={"p": Pool()},
    ).replace(changes)


def test_a_forecast_of_a_fixed_line_is_exact():
    log = log_of(
        [("x", "a", 0, 1), ("x", "b", 1, 5), ("y", "a", 1, 2), ("y", "b", 5, 9),
         ("w", "a", 4, 5), ("z", "a", 2, 3)]
    )  # fmt: skip
    state = line().state_at(log, "2001-01-01 06:00")
    assert state.cases.iloc[:, :5].to_numpy().tolist() == [
        ["x", "c", "waiting", 1, 6],
        ["y", "b", "in service", 1, 5],
        ["z", "b", "waiting", 3, 4],
        ["w", "b", "waiting", 1, 2],
    ]
    forecast = line().forecast(state, horizon=15, n=2, simulator=SIM)
    assert forecast.cases["mean"].to_dict() == {"x": 10, "y": 14, "z": 18, "w": 22}
    assert forecast.completed.value == 2
    assert forecast.in_system["mean"].iloc[[0, -1]].tolist() == [4, 2]
    more = line(**{"pools.p.size": 3}).forecast(state, n=2, simulator=SIM)
    assert more.cases["mean"].tolist() == [10, 14, 15, 15]


def test_a_forecasts_wait_is_that_of_all_the_cases_that_it_follows():
    state = line().state_at(log_of([("x", "a", 0, 1), ("x", "b", 1, None)])).emptied()
    # Four cases come within the horizon, an hour apart. For b they wait 0, 3, 6 and 9.
    twin = line(arrivals=[2, 3, 4, 5, 7, 8, 9], state=state, horizon=5)
    assert SIM.sample(twin, 1, seed=0)["b.wait"] == 4.5


def test_a_forecast_resumes_each_branch():
    twin = line(
        first={"both": 1},
        routing={"both": {"c": 1}},
        parallel={"both": [{"a": 1}, {"b": 1}]},
    )
    log = log_of([("x", "a", 0, 1), ("x", "b", 0, 4), ("y", "a", 1, 2)])
    state = twin.state_at(log, "2001-01-01 03:00")
    remaining = twin.forecast(state, n=2, simulator=SIM).cases["mean"]
    assert remaining.to_dict() == {"x": 12, "y": 16}


def test_a_backlog_that_the_twin_cannot_explain_is_warned_of():
    log = log_of(
        [(k, a, 5 * k, 5 * k + 1 + (a == "b")) for k in range(20) for a in "ab"]
    )
    with pytest.warns(MismatchWarning, match="waited far longer for 'c'"):
        forecast = line().forecast(log, n=2, simulator=SIM)
    assert "waited far longer" in forecast.report.notes[0]


def test_a_state_that_the_twin_cannot_go_on_from_is_refused(clinic):
    log = log_of([("x", "a", 0, 1), ("x", "b", 1, None)])
    with pytest.raises(ValueError, match="a case at 'b'"):
        clinic.forecast(line().state_at(log))
    with pytest.raises(TypeError, match="state_at"):
        line(state=log)


def test_the_state_improves_a_forecast_whose_intervals_hold(clinic):
    log, errors, covered = read_log(processes.clinic(2, cases=400)), [], []
    for moment in pd.date_range("2024-01-02", periods=10, freq="9h"):
        state, ends = clinic.state_at(log, moment), log.cases["end"]
        truth = ends.between(moment, moment + pd.Timedelta(hours=2)).sum()
        both = [
            clinic.forecast(each, horizon=2, n=n, seed=1, simulator=SIM)
            for each, n in ((state, 25), (state.emptied(), 5))  # only its mean is used
        ]
        errors.append([abs(each.completed.value - truth) for each in both])
        cases = both[0].cases
        left = ((ends[cases.index] - moment) / pd.Timedelta(hours=1)).clip(0)
        covered += left.between(cases["low"], cases["high"]).tolist()
    informed, empty = np.mean(errors, axis=0)
    assert informed < empty / 2
    assert 0.8 < np.mean(covered) < 0.98


def test_drift_is_located_and_no_change_raises_no_alarm(clinic):
    def alarms(log, **options):
        report = clinic.drift(read_log(log), **options)
        return [(r["station"], r["what"]) for r in report.rows if r["drifted"]]

    slower = processes.clinic(3, cases=300, slower=1.25)
    assert (
        alarms(slower) == alarms(slower, since="2024-01-02") == [("consult", "service")]
    )
    assert sum(bool(alarms(processes.clinic(s, cases=150))) for s in range(10, 30)) <= 3


def test_drift_in_routing_and_in_arrivals(clinic):
    changed = clinic.replace(
        {"demand": 0.7, "routing.consult.treat": 0.4, "cases": 400}
    )
    report = clinic.drift(changed.event_log(seed=1))
    assert {(r["station"], r["what"]) for r in report.rows if r["drifted"]} == {
        ("arrivals", "rate"),
        ("consult", "share to treat"),
    }


def test_a_longer_delay_is_drift_and_a_longer_queue_is_not(clinic):
    def alarms(changes):
        log = clinic.replace(changes, cases=300).event_log(seed=1)
        rows = clinic.drift(log).rows
        return [(r["station"], r["what"]) for r in rows if r["drifted"]]

    assert alarms({"activities.read.delay": 4.5}) == [("read", "delay")]
    assert alarms({"activities.treat.delay": 1.0}) == [("treat", "delay")]
    assert alarms({"activities.scan.factor": 1.6}) == [("scan", "service")]


def test_validation_passes_a_true_twin_and_locates_a_fault(clinic):
    log = read_log(processes.clinic(4, cases=300))
    assert not any(clinic.validate(log, n=12, seed=1)["differs"])
    wrong = clinic.replace({"activities.scan.factor": 0.6})
    report = wrong.validate(log, n=12, seed=1, replay=True)
    assert "scan (duration)" in report.notes[0] and "triage" not in report.notes[0]


def test_features_are_alike_arrays(clinic):
    real, simulated = clinic.features(processes.clinic(5, cases=400), length=4, seed=1)
    assert real.shape == simulated.shape == (100, 12)
    assert simulated.mean() == pytest.approx(real.mean(), rel=0.1)


class Pause:
    def attach(self, env, streams):
        def visit():
            yield env.timeout(7)

        return visit


def test_a_stand_in_takes_the_place_of_a_group():
    twin = line(cases=3).substitute(["b", "c"], Pause())
    assert SIM.estimate(twin, "cycle_time", n=2, seed=0).value == pytest.approx(8)
    assert twin != line(cases=3) != twin.replace(cases=3)


def test_a_forecast_allows_for_the_time_already_spent_in_a_stand_in():
    twin = line(cases=1).substitute(["b", "c"], Pause())
    log = line(cases=1).event_log(seed=0)
    state = twin.state_at(log, log.began + pd.Timedelta(hours=2))
    told = twin.forecast(state, n=2, seed=0, simulator=SIM).cases
    assert told["low"].iloc[0] <= 8 - 2 <= told["high"].iloc[0]


def test_passages_run_from_ready_to_done():
    log = log_of([("x", "a", 0, 1), ("x", "b", 2, 5), ("x", "c", 6, 9),
                  ("y", "a", 2, 3), ("y", "b", 5, None)])  # fmt: skip
    stays = line().passages(log, ["b", "c"]).stays
    assert stays[0] == 8 and np.isnan(stays[1])


def test_a_stand_in_may_not_hide_shared_staff_or_cut_a_block(clinic):
    with pytest.raises(ValueError, match="'doctor' also does 'read'"):
        clinic.substitute(["consult"], Pause())
    with pytest.raises(ValueError, match="cuts across"):
        clinic.substitute(["draw", "scan"], Pause())


def test_the_command_writes_a_page_and_a_model(tmp_path, capsys):
    table = processes.clinic(6, cases=80).replace("triage", "<b>$a$")
    table.to_csv(tmp_path / "log.csv", sep=";")
    paths = [str(tmp_path / name) for name in ("log.csv", "out.html", "twin.py")]
    options = ["--out", paths[1], "--model", paths[2], "--horizon", "2", "--seed", "1"]
    assert main(["twin", paths[0], *options, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["pools"]["nurse"]["size"] == 3
    page = (tmp_path / "out.html").read_text()
    assert "&lt;b&gt;$a$" in page and "<b>" not in page and page.count("<svg") == 3
    assert "Twin(" in (tmp_path / "twin.py").read_text()


def test_the_command_names_its_own_options(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("case,activity,time\n1,a,01/02/2024\n")
    assert main(["twin", str(tmp_path / "log.csv")]) == 2
    assert "--dayfirst or --monthfirst" in capsys.readouterr().err
    (tmp_path / "log.csv").write_text("case,activity,time\n1,é,2024-01-02", "cp1252")
    assert main(["twin", str(tmp_path / "log.csv")]) == 2
    assert "--encoding 'cp1252'" in capsys.readouterr().err
