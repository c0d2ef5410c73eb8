import gzip
import random
import re
import warnings

import pandas as pd
import pytest

from desim.inputs import DataWarning
from desim.twin import read_log
from tests.tables.test_tables import damaged

ROWS = [
    ("NA", "triage", "Zoë", "2024-01-30 08:00", "2024-01-30 08:30"),
    ("007", "triage", "Zoë", "2024-01-30 08:30", "2024-01-30 09:00"),
    ("NA", "x-ray", "Al", "2024-01-30 09:00", "2024-01-30 10:00"),
    ("007", "x-ray", "Al", "2024-01-30 23:30", "2024-01-31 00:30"),
]
TABLE = pd.DataFrame(ROWS, columns=["case", "activity", "resource", "start", "end"])
CSV = TABLE.to_csv(index=False)
STAGES = [(*r[:3], s, r[k]) for r in ROWS for k, s in ((3, "start"), (4, "COMPLETE"))]


def xes(doctype=""):
    def trace(case):
        events = "".join(
            f'<event><string key="concept:name" value="{a}"><int key="org:resource" '
            f'value="1"/></string><string key="org:resource" value="{r}"/>'
            f'<string key="lifecycle:transition" value="{s}"/>'
            f'<date key="time:timestamp" value="{t.replace(" ", "T")}:00"/></event>'
            for c, a, r, s, t in STAGES
            if c == case
        )
        return f'<trace>{events}<string key="concept:name" value="{case}"/></trace>'

    head = f'<?xml version="1.0"?>{doctype}<log xmlns="http://www.xes-standard.org/">'
    default = '<global scope="event"><string key="concept:name" value="?"/></global>'
    return f"{head}{default}{trace('NA')}{trace('007')}</log>"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **options)

    return read


def as_rows(log):
    times = {c: log.events[c].dt.strftime("%Y-%m-%d %H:%M") for c in ("start", "end")}
    return list(log.events.assign(**times).itertuples(index=False, name=None))


def renamed(header):
    return CSV.replace("case,activity,resource,start,end", header)


def stages(header, rows=STAGES):
    return pd.DataFrame(rows, columns=header.split(",")).to_csv(index=False)


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.replace(",", ";").encode("utf-8-sig"),
        gzip.compress(CSV.encode("utf-16")),
        TABLE.iloc[::-1, ::-1].to_csv(),
        re.sub(r"-(..)-(..) (..):", r"\1\2T\3", CSV),
        CSV.replace("2024-01-30", "30.01.2024").replace("2024-01-31", "31.01.2024"),
        CSV.replace("007,x-ray", "007, X-Ray ") + "\n",
        renamed("Case ID,Activity,Resource,Start Timestamp,Complete Timestamp"),
        renamed("PatientNumber,TaskName,performedBy,time_in,time_out"),
        renamed("Fall-ID,Aktivität,Bearbeiter,Beginn,Ende"),
        renamed("order_no,operation,machine,entered,left"),
        stages(
            "case,activity,resource,time",
            [(c, f"{a} - {s}", r, t) for c, a, r, s, t in STAGES],
        ),
        stages(
            "case,activity,resource,time",
            [(c, f"{s} {a}", r, t) for c, a, r, s, t in STAGES],
        ),
        renamed(
            "case:concept:name,concept:name,org:resource,start_timestamp,time:timestamp"
        ),
        TABLE.assign(**{"case type": "a", "enabled_time": "2024-01-01"}).to_csv(),
        stages("case,activity,resource,lifecycle,timestamp"),
        stages("patient,handling,employee,event,when", STAGES[::-1]),
        xes(),
        gzip.compress(xes().encode()),
    ],
    ids=lambda content: "",
)
def test_one_log_in_many_forms(read, content):
    assert as_rows(read(content)) == ROWS


def test_excel_parquet_and_frames(tmp_path):
    typed = TABLE.astype({"start": "M8[ns]", "end": "M8[ns]"})
    typed.to_excel(tmp_path / "a.xlsx", startrow=2)
    typed.to_parquet(tmp_path / "a.parquet")
    for source in (tmp_path / "a.xlsx", tmp_path / "a.parquet", typed, TABLE):
        assert as_rows(read_log(source)) == ROWS


def test_dates_apart_from_times_and_durations_in_place_of_ends():
    start, end = (TABLE[name].str for name in ("start", "end"))
    apart = TABLE.assign(date=start[:10], start=start[11:], end=end[11:])
    assert as_rows(read_log(apart)) == ROWS
    lasting = TABLE.drop(columns="end").assign(**{"Duration (min)": [30, 30, 60, 60]})
    assert as_rows(read_log(lasting)) == ROWS
    assert as_rows(read_log(lasting.drop(columns="start").join(TABLE["end"]))) == ROWS


@pytest.mark.parametrize(
    "cells",
    [
        ["12.5", "1,250.5"],
        ["12,5", "1.250,5"],
        ["12,500", "1250,500"],
        ["0:12:30", "20:50:30"],
        ["12 min 30 s", "20.5 h 20.5 min"],
    ],
)
def test_durations_are_read_as_any_table_reads_them(read, cells):
    table = TABLE[:2].drop(columns="end").assign(duration_minutes=cells)
    minutes = read(table.to_csv()).cycle_times * 60
    assert minutes.tolist() == pytest.approx([12.5, 1250.5])


def test_the_unit_is_the_durations_if_the_times_are_serials(read):
    with pytest.warns(DataWarning, match="spreadsheet dates"):
        log = read("case,start,duration\n1,45292.25,30\n2,45292.5,60\n", unit="minutes")
    assert log.events["end"].astype(str).tolist() == [
        "2024-01-01 06:30:00",
        "2024-01-01 13:00:00",
    ]


def test_a_duration_that_is_unclear_names_its_line(read):
    text = TABLE[:2].drop(columns="end").assign(duration_min=["1", "1,200"]).to_csv()
    with pytest.raises(ValueError, match=r"'1,200' in line 3.*decimal="):
        read(text)
    assert read(text, decimal=".").cycle_times["007"] == 20


@pytest.mark.parametrize("text", [CSV, xes()], ids=["csv", "xes"])
def test_another_encoding_is_asked_for(read, text):
    with pytest.raises(ValueError, match="encoding="):
        read(text.encode("cp1252"))
    assert as_rows(read(text.encode("cp1252"), encoding="cp1252")) == ROWS


def test_a_column_of_times_is_never_passed_over_in_silence():
    assert read_log(TABLE.assign(end=None)).problems["no end"] == 4
    with pytest.raises(ValueError, match="'soon' in row 1"):
        read_log(TABLE.assign(end="soon"))
    with pytest.warns(DataWarning, match="'seen'. were not used"):
        read_log(TABLE.rename(columns={"start": "seen"}))
    with pytest.warns(DataWarning, match="'t[01]' was taken for the"):
        assert (
            as_rows(read_log(TABLE.rename(columns={"start": "t0", "end": "t1"})))
            == ROWS
        )
    with pytest.warns(DataWarning, match="'requested'. were not used"):
        assert as_rows(read_log(TABLE.assign(requested="2024-01-30 07:00"))) == ROWS
    actual = TABLE.rename(columns={"start": "Actual Start"})
    assert as_rows(read_log(actual.assign(planned_start="2024-01-01 08:00"))) == ROWS


def test_plain_numbers_need_a_unit(read):
    text = "entity;station;started;ended\n1;a;0;1,5\n1;b;2;90\n"
    with pytest.raises(ValueError, match="unit="):
        read(text)
    assert read(text, unit="minutes").cycle_times.to_dict() == {"1": 1.5}


def test_meaningless_names_are_told_by_content_aloud(clinic_log):
    table = clinic_log.events.set_axis(list("vwxyz"), axis=1).iloc[:, ::-1]
    with pytest.warns(DataWarning, match="by its content"):
        pd.testing.assert_frame_equal(read_log(table).events, clinic_log.events)


def test_a_row_number_is_not_taken_for_the_activity(clinic_log):
    table = clinic_log.events.rename(columns={"activity": "stage"})
    log = read_log(table.rename_axis("event").reset_index())
    assert log.events["activity"].nunique() == 6


def test_what_is_ambiguous_gets_a_message(read):
    text = CSV.replace("2024-01-30", "01/02/2024").replace("2024-01-31", "02/02/2024")
    with pytest.raises(ValueError, match="day-first or month-first"):
        read(text)
    assert read(text, dayfirst=True).cycle_times["007"] == 16
    with pytest.raises(ValueError, match="no column holds times"):
        read("case,activity\n1,a\n")
    with pytest.raises(ValueError, match="did you mean 'case'"):
        read(CSV, case="cse")


def test_a_clock_change_does_not_change_a_duration(read):
    head = "case,activity,start,end\n1,a,"
    offsets = read(head + "2024-03-31T01:30+01:00,2024-03-31T03:30+02:00")
    named = read(head + "2024-03-31 01:30,2024-03-31 03:30", timezone="Europe/Paris")
    assert offsets.cycle_times["1"] == named.cycle_times["1"] == 1
    back = read(head + "2024-10-27 02:50,2024-10-27 02:20", timezone="Europe/Paris")
    assert back.cycle_times["1"] == 0.5


def test_faults_are_counted_and_reported(read):
    faults = [
        ",".join(ROWS[0]),
        "8,triage,Al,2024-01-30 12:00,2024-01-30 11:00",
        "9,triage,Al,2024-01-31 00:00,",
        ",triage,Al,2024-01-30 12:00,2024-01-30 13:00",
    ]
    with pytest.warns(DataWarning, match="duplicates: 1, end before start: 1"):
        log = read(CSV + "\n".join(faults))
    assert {what: n for what, n in log.problems.items() if n} == {
        "duplicates": 1,
        "end before start": 1,
        "no case or activity": 1,
        "no end": 1,
        "open cases": 1,
    }
    assert "end before start" in str(log)
    assert log.cycle_times.to_dict() == {"NA": 2, "007": 16}


def test_lifecycle_rows_pair_by_resource_and_keep_the_unpaired(read):
    rows = [
        ("1", "a", who, stage, f"2024-01-30 {hour:02}:00")
        for hour, (who, stage) in enumerate(
            zip(
                "zxxyyxw",
                [
                    "complete",
                    "assign",
                    "start",
                    "start",
                    "complete",
                    "complete",
                    "start",
                ],
                strict=True,
            )
        )
    ]
    log = read(stages("case,activity,resource,lifecycle,time", rows))
    hours = [log.events[c].dt.hour.fillna(-1).tolist() for c in ("start", "end")]
    assert hours == [[0, 2, 3, 6], [0, 5, 4, -1]]
    assert (log.problems["no start"], log.problems["other stages"]) == (1, 1)


def test_stages_that_are_unknown_or_never_pair_are_warned_of(read, clinic_log):
    text = stages("case,activity,resource,lifecycle,time")
    with pytest.warns(DataWarning, match="'gestartet'.*left out"):
        read(text.replace(",start,", ",gestartet,"))
    table = clinic_log.events.drop(columns="start")[:200]
    status = table["activity"].map({"consult": "Done"}).fillna("In Progress")
    with pytest.warns(DataWarning, match="starts in 'status' have no completion"):
        read_log(table.assign(status=status))


@pytest.mark.parametrize("never", ["1900-01-01", "1970-01-01", "9999-12-31"])
def test_a_placeholder_date_is_missing(read, never):
    with pytest.warns(DataWarning, match="placeholder"):
        log = read(CSV.replace("2024-01-31 00:30", f"{never} 00:00"))
    assert log.problems["no end"] == log.problems["placeholder dates"] == 1
    assert log.cycle_times.to_dict() == {"NA": 2}


def test_a_log_that_really_begins_in_1970_is_kept(read):
    text = CSV.replace("2024-01-30", "1970-01-02").replace("2024-01-31", "1970-01-03")
    assert read(text).cycle_times.to_dict() == {"NA": 2, "007": 16}


def test_elapsed_times_and_one_step_a_case():
    start, end = (pd.to_timedelta(hours, "h") for hours in ([0, 30], [2, 33]))
    log = read_log(pd.DataFrame({"customer": ["a", "b"], "start": start, "end": end}))
    assert log.cycle_times.to_dict() == {"a": 2, "b": 3}
    assert set(log.events["activity"]) == {"service"}
    text = {"start": ["0:00:00", "3:00:00"], "end": ["25:00:00", "106:00:00"]}
    log = read_log(pd.DataFrame({"customer": ["a", "b"], **text}))
    assert log.cycle_times.to_dict() == {"a": 25, "b": 103}


def test_a_waiting_time_is_not_taken_for_the_work():
    table = TABLE.drop(columns="start").assign(waiting_duration_min=5)
    assert not read_log(table).has_starts


def test_completion_times_alone_come_with_a_note():
    log = read_log(TABLE.drop(columns="start"))
    assert not log.has_starts and "cannot be known" in log.report.notes[-1]
    assert log.cycle_times["NA"] == 1.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (xes('<!DOCTYPE log [<!ENTITY a "b">]>'), "entities"),
        (xes('<!DOCTYPE log SYSTEM "log.dtd">'), "entities"),
        (xes()[:-20], "well-formed"),
        ("<log>" + "<a>" * 200, "nested"),
        (gzip.compress(b"<log>" + b" " * 10**5), "limit"),
    ],
    ids=lambda value: "",
)
def test_xml_that_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, max_bytes=50_000)


def test_a_damaged_log_is_read_or_refused_but_never_crashes(read):
    files = [CSV, xes(), stages("case,activity,resource,lifecycle,time")]
    rng, outcomes = random.Random(0), set()
    for _ in range(60):
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                log = read(damaged(rng.choice(files).encode(), rng))
            outcomes.add(not (log.events["end"] < log.events["start"]).any() and "read")
        except ValueError as error:
            outcomes.add(str(error).startswith("cannot read") and "refused")
    assert outcomes == {"read", "refused"}


def test_new_events_close_the_running_ones():
    log = read_log(TABLE)
    known = log.until("2024-01-30 09:30")
    assert known.problems["no end"] == 1
    assert as_rows(known.extend(TABLE[1:])) == ROWS
    later = pd.DataFrame(STAGES[5:], columns=[*TABLE.columns[:3], "stage", "time"])
    assert as_rows(known.extend(later)) == ROWS
    for row in range(len(later)):  # a live feed: a lone start, a lone end, or nothing
        known = known.extend(later[row : row + 1]).extend(later[:0])
    assert as_rows(known) == ROWS


def test_open_cases_are_told_from_finished_ones(clinic_log):
    wrong = total = 0
    for moment in pd.date_range("2024-01-10", periods=10, freq="13h"):
        told = clinic_log.until(moment).cases["open"]
        truth = clinic_log.cases["end"][told.index] > moment
        wrong, total = wrong + (told != truth).sum(), total + truth.sum()
    assert wrong < 0.1 * total


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("loan-log.csv.gz", [7544, 1000, 12, 19]),
        ("purchasing-log.csv.gz", [9119, 608, 21, 27]),
        ("patients-log.csv", [2721, 500, 7, 7]),
    ],
)
def test_public_logs(public_log, name, sizes):
    assert public_log(name).report["count"][:4] == sizes
