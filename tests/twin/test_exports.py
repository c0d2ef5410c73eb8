"""Tables as hospitals and call centres export them, and XES by its standard."""

import io

import pandas as pd
import pytest

from desim.inputs import DataWarning
from desim.twin import read_log
from tests.twin import processes


def table(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


def minutes(log):
    """Each event's activity, and its start and end from the start of the log."""
    times = (log.events[["start", "end"]] - log.began) / pd.Timedelta(minutes=1)
    return list(zip(log.events["activity"], *times.T.to_numpy().tolist(), strict=True))


def log_of(rows, unit="days"):
    return read_log(pd.DataFrame(rows, columns=["case", "activity", "time"]), unit=unit)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Entry Time,Post-Consultation Time,Completion Time,Patient ID\n"
        "2024-03-18T00:00:00,23:40:00,23:50:00,00:25:00,P1",
        "left,visit,arrived,seen\n2024-03-19 00:25,1,2024-03-18 23:40,2024-03-18 23:50",
        "call_id,date,call_started,call_answered,call_ended,wait_length\n"
        "1,2024-03-18,11:40:00 PM,11:50:00 PM,12:25:00 AM,0:10:00",
        "date,queue start,queue end,end\n2024-03-18,8:00,8:10,8:45",
        "date,arrival,start,service time (min)\n2024-03-18,8:00,8:10,35",
        "call_id,received,wait_seconds,talk_seconds\n1,2024-03-18 8:00,600,2100",
        "arrival,seen,los_minutes\n2024-03-18 8:00,2024-03-18 8:10,45",
        "visit date,arrived,seen,left\n20240318,8:00,8:10,8:45",
    ],
    ids=lambda text: text[:12],
)
def test_one_row_a_visit_is_a_wait_and_a_service(text):
    assert minutes(read_log(table(text))) == [("arrival", 0, 0), ("service", 10, 45)]


def test_a_visit_of_several_stages_and_one_that_was_given_up():
    text = """day,arrived,triage start,triage end,doctor start,doctor end,nurse,urgency
2024-03-18,8:00,8:05,8:10,8:30,9:00,Al,high
2024-03-18,9:01,9:05,9:10,,9:50,,low"""
    log = read_log(table(text))
    assert minutes(log) == [
        ("arrival", 0, 0),
        ("triage", 5, 10),
        ("doctor", 30, 60),
        ("arrival", 61, 61),
        ("triage", 65, 70),
        ("left unserved", 110, 110),
    ]
    assert log.attributes["urgency"].to_dict() == {"1": "high", "2": "low"}


def test_times_of_a_visit_that_their_names_do_not_explain_are_warned_of():
    with pytest.warns(DataWarning, match="'service' from 'y' to 'z'"):
        read_log(table("date,x,y,z\n2024-03-18,8:00,8:10,8:45"))
    with pytest.raises(ValueError, match="no usual order"):
        read_log(
            table("date,x,y,z\n2024-03-18,1:00,2:00,3:00\n2024-03-18,3:00,2:00,1:00")
        )


def test_a_time_that_few_visits_have_does_not_end_the_service():
    rows = pd.DataFrame(
        {"arrived": range(5), "start": range(1, 6), "left": range(2, 7)}
    )
    rows = processes.MONDAY + rows * pd.Timedelta(hours=1)
    rows["reopened"] = rows["left"][:1] + pd.Timedelta(hours=3)
    with pytest.warns(DataWarning, match="'service' from 'start' to 'left'"):
        assert read_log(rows).cycle_times.tolist() == [5, 2, 2, 2, 2]


def test_a_wait_beside_a_start_and_an_end_is_not_dropped_in_silence():
    with pytest.warns(DataWarning, match="'wait_min'.* were not used"):
        read_log(table("start,end,wait_min\n2024-03-18 8:00,2024-03-18 8:30,10"))


def test_a_time_of_arrival_begins_a_duration():
    log = read_log(table("call_id,received,talk_minutes\n1,2024-03-18 8:00,5"))
    assert (log.began.hour, log.ended.minute) == (8, 5)


def test_a_wait_with_a_flaw_is_refused_and_not_dropped():
    with pytest.raises(ValueError, match="'wait_min' has 'about 3'"):
        read_log(table("received,wait_min,talk_min\n2024-03-18 8:00,about 3,5"))


def test_an_attribute_with_decimal_commas_is_a_number():
    rows = events(case="wxyz", amount=["1 250,5", "3,0", "4,25", "7"], rank="1234")
    assert read_log(rows, unit="hours").attributes.to_dict("list") == {
        "amount": [1250.5, 3, 4.25, 7]
    }


def events(**keys):
    """Four visits of two events, an hour apart."""
    steps = {
        "activity": ["triage", "doctor"] * 4,
        "start": range(8),
        "end": range(1, 9),
    }
    twice = {name: [v for v in values for _ in "ab"] for name, values in keys.items()}
    return pd.DataFrame(twice | steps)


@pytest.mark.parametrize("visits", ["wxyz", "1212"])  # keys, or counts for each patient
def test_the_visit_is_the_case_and_not_the_patient(visits):
    log = read_log(events(patient_id="aabb", visit_no=visits), unit="hours")
    assert log.cycle_times.tolist() == [2] * 4


def test_two_keys_that_group_the_rows_differently_are_refused():
    with pytest.raises(ValueError, match=r"any of \['ticket_id', 'order_id'\]"):
        read_log(events(order_id="aabb", ticket_id="wxyz"), unit="hours")
    assert (
        len(read_log(events(order_id="abcd", ticket_id="wxyz"), unit="hours").cases)
        == 4
    )


@pytest.mark.parametrize(
    ("key", "others"),
    [
        ("call_id", {"daily_caller": [1, 2, 1, 2], "talk_seconds": [5, 5, 6, 7]}),
        ("stay_id", {"subject_id": [1, 1, 2, 3], "hadm_id": [8, None, 9, None]}),
        ("booking_no", {"channel": list("abab")}),
    ],
)
def test_the_key_of_a_table_with_one_row_a_case(key, others):
    rows = pd.DataFrame({**others, key: list("wxyz"), "intime": range(4), "outtime": 5})
    hours = read_log(rows, unit="hours").cycle_times
    assert hours.to_dict() == {"w": 5, "x": 4, "y": 3, "z": 2}


def test_visits_that_share_a_number_stay_apart():
    rows = pd.DataFrame({"visit": [*range(39), 0], "arrived": range(40)})
    rows = rows.assign(start=rows["arrived"] + 1, left=rows["arrived"] + 2)
    assert read_log(rows, unit="hours").cycle_times.tolist() == [2] * 40


def test_rows_that_come_newest_first_keep_their_order_at_tied_times():
    rows = [(1, "open", 0), (1, "assign", 0), (1, "fix", 2), (1, "close", 2)]
    for each in (rows, rows[::-1]):
        assert log_of(each).events["activity"].tolist() == [row[1] for row in rows]


def xes(*traces, head=""):
    """A trace is a list of (stage, hour, further attributes)."""
    texts = (
        '<trace><string key="concept:name" value="UNKNOWN"/>'
        + "".join(
            f'<event>{more}<string key="concept:name" value="a"/>'
            + f'<string key="lifecycle:transition" value="{stage}"/>' * bool(stage)
            + f'<date key="time:timestamp" value="2024-01-15T{hour:02}:00:00"/></event>'
            for stage, hour, more in trace
        )
        + "</trace>"
        for trace in traces
    )
    return f"<log>{head}{''.join(texts)}</log>"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "log.xes").write_text(text)
        return read_log(tmp_path / "log.xes")

    return read


@pytest.mark.parametrize(
    ("last", "more"),
    [
        ("complete", '<date key="endDate" value="2024-01-28T00:00:00"/>'),
        ("complete", '<date key="contract:start" value="2024-01-10T00:00:00"/>'),
        ("complete", '<string key="status" value="done"/>'),
        ("pi_abort", ""),
    ],
)
def test_xes_is_read_by_its_keys_and_each_trace_is_a_case(read, last, more):
    text = xes(*[[("start", 8, more), (last, 9, more)]] * 2).replace("UNKNOWN", "x")
    assert read(text).cycle_times.to_dict() == {"x": 1, "x (2)": 1}


def test_xes_globals_and_classifiers(read):
    head = '<global scope="event"><string key="lifecycle:transition" value="start"/></global>'
    head += '<classifier name="Staff" keys="org:resource"/>'
    head += '<classifier name="Task" keys="concept:name \'the kind\' lifecycle:transition"/>'
    kind = '<string key="the kind" value="b"/>'
    text = xes([("", 8, kind), ("complete", 9, kind)], head=head)
    assert minutes(read(text)) == [("a+b", 0, 60)]
    own_states = xes([("In Progress", 8, ""), ("Wait", 9, ""), ("Closed", 9, "")])
    assert [row[0] for row in minutes(read(own_states))] == [
        "a+In Progress",
        "a+Wait",
        "a+Closed",
    ]


def test_two_runs_of_an_activity_may_start_at_one_time(read):
    stages = ("start", 1), ("start", 1), ("complete", 2), ("complete", 3)
    log = read(xes([(stage, hour, "") for stage, hour in stages]))
    assert minutes(log) == [("a", 0, 60), ("a", 0, 120)]


def test_suspended_work_is_not_service(read):
    stages = {"start": 1, "suspend": 2, "resume": 7, "complete": 8}
    log = read(xes([(stage, hour, "") for stage, hour in stages.items()]))
    assert minutes(log) == [("a", 0, 60), ("a", 360, 420)]


def test_one_return_after_years_does_not_open_every_case():
    rows = [(0, "open", 0), (0, "close", 2), (0, "open", 1100), (0, "close", 1102)]
    for case in range(1, 201):
        rows += [(case, "open", 1000 + case), (case, "close", 1002 + case)]
    assert not log_of(rows).cases["open"].any()


def test_a_part_keeps_the_verdicts_of_the_whole_log():
    # The first 40 show that cases end after "a"; the last 20 alone would not.
    rows = [(case, "a", case) for case in range(60)]
    rows += [(case, "b", case + 30) for case in range(40, 55)]
    log = log_of(rows)
    later = log.split(2 / 3)[1]
    assert not later.cases["open"].any() and not log.cases["open"].any()
    assert read_log(later.events).cases["open"].any()
