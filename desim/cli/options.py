"""The arguments that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="file.py:name of a desim.Model or a function, or a whole script.",
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", "-s", metavar="NAME=VALUE", help="Set a parameter."),
]
Variables = Annotated[
    list[str],
    typer.Option(
        "--vary",
        "-v",
        metavar="NAME=RANGE",
        help="A variable: doctors=1:8 is whole, rate=0.5:2.0 real, rule=a,b a choice.",
    ),
]
Statistics = Annotated[
    list[str] | None,
    typer.Option(
        "--output",
        "-o",
        metavar="STATISTIC",
        help="An output's mean, or 'q0.9(stay)', 'var(stay)' or 'P(stay<25)'.",
        show_default="every output",
    ),
]
Seed = Annotated[
    int | None, typer.Option(min=0, help="Makes it repeatable.", show_default="fresh")
]
SeedArgument = Annotated[
    str | None,
    typer.Option(help="The argument or constant that takes each replication's seed."),
]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Cores to use.", show_default="as needed")
]
Store = Annotated[
    Path | None, typer.Option(help="A folder that keeps the runs, to resume from.")
]
Stations = Annotated[
    bool,
    typer.Option(
        "--stations", help="Add station statistics to the outputs. A script has them."
    ),
]
WarmUp = Annotated[
    float, typer.Option(min=0, help="The time that station statistics leave out.")
]
MaxEvents = Annotated[
    int, typer.Option(min=1, help="Stop a traced run that has this many events.")
]
Level = Annotated[float, typer.Option(help="The confidence of the intervals.")]

# What a search is for, and what it may spend.
Cost = Annotated[str | None, typer.Option(help="A known cost, such as '4*doctors'.")]
Constraints = Annotated[
    list[str] | None,
    typer.Option(
        "--constraint", "-c", metavar="BOUND", help="Such as 'P(stay<25) >= 0.9'."
    ),
]
Where = Annotated[
    str | None, typer.Option(help="A rule on the variables: 'doctors+nurses <= 9'.")
]
SearchOn = Annotated[
    Path | None, typer.Option("--surrogate", help="Search on this .desim file.")
]
Budget = Annotated[int | None, typer.Option(help="The most replications.")]
TimeLimit = Annotated[float | None, typer.Option(help="In seconds.")]
ReportPage = Annotated[Path | None, typer.Option(help="Write an .html page too.")]

# How a table's file is read.
Encoding = Annotated[
    str | None,
    typer.Option(help="The file's encoding, like cp1252.", show_default="UTF-8"),
]
Sheet = Annotated[
    str | None, typer.Option(help="The sheet of a workbook.", show_default="found")
]
Separator = Annotated[
    str | None, typer.Option(help="The mark between cells.", show_default="found")
]
DecimalMark = Annotated[
    str | None, typer.Option(help="The decimal mark: . or ,", show_default="found")
]

MAX_EVENTS = 10_000_000
