"""``desim edit``: change the structure of a queueing network."""

from __future__ import annotations

import ast
import math
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from desim.cli import options, parsing
from desim.cli.loading import load_model
from desim.cli.output import Json, check_target, discard_stdout, show
from desim.core.errors import unknown_name

EDITS = ("insert", "pool", "reroute", "remove", "replace")
_DURATIONS = (
    "Constant Empirical Exponential Gamma Lognormal Schedule Triangular Uniform"
)


def edit(
    network: Annotated[
        str,
        typer.Argument(metavar="NETWORK", help="file.py:name of a QueueingNetwork."),
    ],
    edits: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="EDIT",
            help=f"Calls of {', '.join(EDITS)}, as in Python, made in this order. "
            "A name of one word needs no quotes.",
        ),
    ] = None,
    settings: options.Settings = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the new network to a .py, as 'model'.")
    ] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(
            "--output", "-o", metavar="STATISTIC", help="Estimate the change in this."
        ),
    ] = None,
    n: Annotated[int, typer.Option("-n", "--n", min=2, help="Replications.")] = 200,
    seed: options.Seed = None,
    as_json: Json = False,
) -> None:
    """Insert, pool, reroute or remove stations, and show what changes.

    --set is applied after the edits.

    \b
    Example:
      desim edit clinic.py:model 'pool([desk_a, desk_b], name=desks)' \\
        'insert(xray, Station(Exponential(mean=5)), after=doctor, share=0.3)' \\
        -o sojourn --out layout.py
    """
    from desim import Simulator
    from desim.analysis import compare
    from desim.cli.loading import split_name
    from desim.core.io.files import atomic
    from desim.core.io.report import Report
    from desim.core.streams import resolve_seed
    from desim.models import OverloadWarning, QueueingNetwork

    file, name = split_name(network)
    check_target(out, ".py", inputs=(file,))
    calls = [read_edit(text) for text in edits or ()]
    statistics = {text: parsing.statistic(text) for text in outputs or ()}
    discard_stdout()
    before = after = load_model(f"{file}:{name or 'model'}", {})
    if not isinstance(before, QueueingNetwork):
        raise TypeError(f"{network} is no QueueingNetwork; 'desim extract' makes one")
    with warnings.catch_warnings(action="ignore", category=OverloadWarning):
        for method, given, keywords in calls:  # a later edit may bring the relief
            after = getattr(after, method)(*given, **keywords)
    edited: Any = after.replace(parsing.settings(settings))
    old, new = before.loads, edited.loads
    loads = [
        {"station": s, "before": old.get(s), "after": new.get(s)} for s in old | new
    ]
    changes, seed = [], resolve_seed(seed)
    if statistics:
        samples = Simulator().sample([before, edited], n, seed=seed)
    for text, statistic in statistics.items():
        found = compare(samples, statistic)
        gap, (first, second) = found.difference(1, 0), found.estimates.value
        row = {"output": text, "before": first, "after": second, "change": gap.value}
        changes.append(row | {"low": gap.low, "high": gap.high})
    if out:
        source = edited.to_python()
        with atomic(out) as scratch:
            scratch.write_text(source, encoding="utf-8")
    show(
        {"loads": loads, "changes": changes, "seed": seed},
        Report("Loads: the work offered over the work that can be done", loads),
        changes and Report(f"Changes, with 95% intervals, seed {seed}", changes),
        out and f"Wrote {out}",
        as_json=as_json,
    )


def read_edit(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """Read a call without running any code. A bare name is text.

    >>> read_edit("reroute(triage, {'fast track': 0.2})")
    ('reroute', ['triage', {'fast track': 0.2}], {})
    """
    try:
        call = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, RecursionError):
        call = None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise ValueError(
            f"cannot read the edit {text!r}; write a call, like \"remove('front desk')\""
        )
    if call.func.id not in EDITS:
        raise unknown_name("edit", call.func.id, EDITS)
    return call.func.id, *_arguments(call)


def _arguments(call: ast.Call) -> tuple[list[Any], dict[str, Any]]:
    keywords = {str(each.arg): _value(each.value) for each in call.keywords}
    return [_value(each) for each in call.args], keywords


def _value(node: Any) -> Any:
    if isinstance(node, ast.Name | ast.Attribute):
        text = ast.unparse(node)
        return math.inf if text in ("inf", "math.inf") else text
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Dict):
        return dict(zip(map(_value, node.keys), map(_value, node.values), strict=True))
    if isinstance(node, ast.Call):
        given, keywords = _arguments(node)
        return _part(ast.unparse(node.func).removeprefix("desim."))(*given, **keywords)
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise ValueError(
            f"cannot read {ast.unparse(node)!r} in an edit; put a name in quotes"
        ) from None


def _part(name: str) -> Any:
    import desim
    from desim.inputs import Arrivals
    from desim.models import queueing

    parts = {each: getattr(desim, each) for each in _DURATIONS.split()}
    parts |= {each: getattr(queueing, each) for each in queueing.__all__}
    parts |= {"Arrivals": Arrivals}
    if name not in parts:
        raise unknown_name("part of a network", name, parts)
    return parts[name]
