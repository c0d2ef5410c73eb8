"""``desim swap``: list a model's parts, or replace one by a stand-in and save that."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from desim.cli import failures, options, parsing
from desim.cli.loading import load_model
from desim.cli.output import Json, check_target, discard_stdout, show

if TYPE_CHECKING:
    from desim.core.model import Model


def swap(
    model: options.ModelName,
    part: Annotated[
        str | None,
        typer.Argument(
            metavar="PART",
            help="The generator function to replace.",
            show_default="list them",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The .desim file to write.")] = None,
    settings: options.Settings = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="NAME",
            help="An output to keep.",
            show_default="all",
        ),
    ] = None,
    after: Annotated[
        str | None, typer.Option(help="The part begins once this station is released.")
    ] = None,
    turn: Annotated[
        bool,
        typer.Option("--turn", help="The part is one turn of the function's loop."),
    ] = False,
    enter: Annotated[
        str | None, typer.Option(help="In place of a function: the part's first store.")
    ] = None,
    leave: Annotated[
        str | None, typer.Option(help="The store into which the part puts its items.")
    ] = None,
    method: Annotated[str, typer.Option(help="auto, replay or dggmm.")] = "auto",
    n: Annotated[
        int | None,
        typer.Option(
            "-n", "--n", min=1, help="Runs to record.", show_default="up to 20"
        ),
    ] = None,
    seed: options.Seed = None,
    seed_argument: options.SeedArgument = None,
    as_json: Json = False,
) -> None:
    """List a model's parts, or record one, fit a stand-in and check the swap.

    \b
    Example:
      desim swap plant.py Plant.cell --out cell.desim
    """
    from desim import Part
    from desim.core.streams import resolve_seed

    check_target(out, ".desim")
    if bool(enter) != bool(leave) or (enter and (part or after or turn)):
        raise ValueError("a part is a function, or all between --enter and --leave")
    is_named = bool(part or enter)
    if not is_named and (out or outputs or after or turn):
        raise ValueError("name the part to swap; `desim swap MODEL` alone lists them")
    if method not in ("auto", "replay", "dggmm"):
        raise ValueError(f"--method is {method!r}; pass auto, replay or dggmm")
    discard_stdout()
    loaded = load_model(model, parsing.settings(settings), seed_argument=seed_argument)
    if not is_named:
        _list_parts(loaded, as_json)
        return
    import desim

    desim.parts(loaded)  # it warns, before the long work, if there is little to gain
    target = Part(part, after=after, turn=turn, enter=enter, leave=leave)
    seed = resolve_seed(seed)
    passages = desim.record(loaded, target, n, seed=seed, spells=method == "dggmm")

    import surrogate

    stand_in = surrogate.StandIn.fit(passages, method=method, seed=seed)
    with failures.naming_options(["after"]):
        desim.substitute(loaded, target, stand_in, outputs=outputs)
    report = stand_in.report
    if out:
        stand_in.save(out)
    data = {"part": str(target), "method": stand_in.method, "passages": len(passages)}
    done = f"The {stand_in.method} of {target} passed its check, with seed {seed}."
    data |= {"path": out, "seed": seed, "report": report}
    show(data, report, done, out and f"Wrote {out}", as_json=as_json)


def _list_parts(model: Model, as_json: bool) -> None:
    from desim.core.io.report import Report
    from desim.substitution.parts import SmallGainWarning, faster_ways, parts

    with warnings.catch_warnings(action="ignore", category=SmallGainWarning):
        table = parts(model)
    rows: list[Any] = table.reset_index().to_dict("records")
    advice = faster_ways(table)
    notes = [f"{advice[0].upper()}{advice[1:]}."] if advice else []
    blocks = [
        f"{row['part']}: {row['blocked_by']}." for row in rows if row["blocked_by"]
    ]
    shown = [
        row | {"blocked_by": "see below" * bool(row["blocked_by"])} for row in rows
    ]
    report = Report(f"Parts of {model!r}", shown, blocks + notes)
    show({"parts": rows, "notes": notes}, report, as_json=as_json)
