"""``desim twin``: build, test and report on a twin of an event log."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from desim.cli import options
from desim.cli.failures import naming_options
from desim.cli.output import Json, check_target, show

if TYPE_CHECKING:
    from desim.core.io.report import Report
    from desim.twin import Forecast, Log, Twin

LEAST_CASES = 30  # to hold some back
_RUN_EVENTS = 200_000  # simulated for the check of a large log

Column = Annotated[
    str | None, typer.Option(help="The name of this column.", show_default="found")
]
Text = str | None


def twin(
    path: Annotated[
        Path, typer.Argument(metavar="LOG", help="CSV, Parquet, Excel or XES.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="The report.", show_default="LOG.html"),
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="Write the twin as a .py file, to edit and run.")
    ] = None,
    horizon: Annotated[
        float | None,
        typer.Option(help="Hours to forecast.", show_default="two cycle times"),
    ] = None,
    case: Column = None,
    activity: Column = None,
    resource: Column = None,
    start: Column = None,
    end: Column = None,
    lifecycle: Column = None,
    dayfirst: Annotated[
        bool | None,
        typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024."),
    ] = None,
    timezone: Annotated[Text, typer.Option(help="Like Europe/Paris.")] = None,
    unit: Annotated[Text, typer.Option(help="The unit, if times are numbers.")] = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.DecimalMark = None,
    seed: options.Seed = None,
    as_json: Json = False,
) -> None:
    """Build a twin from an event log, test it, forecast, and write a report.

    \b
    Example:
      desim twin log.csv --out report.html --model twin.py
    """
    from desim.core.errors import DesimWarning
    from desim.core.io.files import atomic
    from desim.plots.twin import twin_page
    from desim.twin import discover, read_log

    out = out or Path(f"{Path(path.name.removesuffix('.gz')).stem}.html")
    check_target(out, ".html", inputs=(path,))
    check_target(model, ".py", inputs=(path,))
    given: dict[str, Any] = {
        "case": case,
        "activity": activity,
        "resource": resource,
        "start": start,
    }
    given |= {"end": end, "lifecycle": lifecycle, "timezone": timezone, "unit": unit}
    given |= {"sheet": sheet, "encoding": encoding, "separator": separator}
    given |= {"decimal": decimal, "dayfirst": dayfirst}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DesimWarning)
        with naming_options(given):
            log = read_log(path, **given)
        found = discover(log)
        forecast = _forecast(found, log, horizon, seed)
    for each in caught:  # on the page, and on the terminal too
        warnings.warn(each.message, stacklevel=1)
    checks, times = _held_out(log, seed)
    messages = [str(each.message) for each in caught]
    title = f"A twin of {path.name}"
    twin_page(title, log, found, forecast, checks, times, messages).save(out)
    if model:
        with atomic(model) as scratch:
            scratch.write_text(found.to_python(), encoding="utf-8")
    data = {"log": log.report, "problems": log.problems, "twin": found.report}
    data |= {"pools": {name: vars(pool) for name, pool in found.pools.items()}}
    data |= dict(zip(("validation", "drift"), checks, strict=False))
    ahead = forecast.report if forecast else None
    data |= {"forecast": ahead, "warnings": messages, "report": str(out)}
    verdicts = "\n".join(f"{check.title}: {check.notes[0]}" for check in checks)
    show(data, log, found, verdicts, ahead or "", f"Wrote {out}", as_json=as_json)


def _forecast(
    found: Twin, log: Log, horizon: float | None, seed: int | None
) -> Forecast | None:
    """The forecast from the log's end; or a warning, if that lacks the open cases."""
    from desim.twin import MismatchWarning

    try:
        state = found.state_at(log)
    except ValueError as error:
        warnings.warn(f"there is no forecast: {error}", MismatchWarning, stacklevel=1)
        return None
    if horizon is None:
        horizon = 24 * max(1, round(2 * sum(log.cycle_times) / len(log.cases) / 24))
    hours = (log.ended - log.began).total_seconds() / 3600
    events = 2 * len(log) * horizon / hours
    runs = int(min(max(_RUN_EVENTS / max(events, 1), 20), 100))
    return found.forecast(state, horizon=horizon, n=runs, seed=seed)


def _held_out(log: Log, seed: int | None) -> tuple[list[Report], dict[str, Any]]:
    """Test a twin of the earlier cases on the later ones."""
    from desim.twin import MismatchWarning, discover

    starts = log.cases["start"]
    cut = starts.iloc[int(0.7 * len(starts))]
    if len(starts) < LEAST_CASES or starts[starts < cut].nunique() < 2:
        return [], {}
    earlier, later = log.split(cut)
    with warnings.catch_warnings(action="ignore", category=MismatchWarning):
        past = discover(earlier)
    runs = min(max(_RUN_EVENTS // len(later), 5), 20)
    sized = past.replace(cases=min(len(later.cases), past.cases))
    times = {
        "later cases": later.cycle_times,
        "earlier cases": earlier.cycle_times,
        "twin of the earlier cases": sized.event_log(seed=seed).cycle_times,
    }
    return [past.validate(later, n=runs, seed=seed), past.drift(later)], times
