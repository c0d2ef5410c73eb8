"""The rows of a table as models. A column that names no parameter is a label."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from desim.cli import parsing
from desim.cli.loading import load_model
from desim.core.errors import UnknownName, Unsupported

if TYPE_CHECKING:
    import pandas as pd


def designs_for(
    net: Any, table: pd.DataFrame, named: list[str]
) -> tuple[pd.DataFrame, list[Any]]:
    """Designs that a surrogate of one structure answers for without the model's code."""
    try:
        varied = net.parameters
    except Unsupported:
        raise ValueError(
            "this surrogate reads each design's graph, so it needs the code: "
            "add --model file.py:name"
        ) from None
    wholes = [name.rpartition(".")[0] for name in varied if "." in name]
    table = with_parameter_names(table, [*varied, *wholes])
    names = list(dict.fromkeys(n for n in [*varied, *wholes, *named] if n in table))
    for name in varied:
        if not any(f"{name}.".startswith(f"{given}.") for given in names):
            found = ", ".join(map(str, table.columns))
            raise ValueError(
                f"there is no column for the parameter {name!r}; add one, or give it "
                f"with --set. The columns are: {found}"
            )
    # A parameter that was fixed in training must not pass for a label.
    first = _rows(net, table, names)[0]
    for column in [c for c in table.columns if c not in names]:
        if name := _fixed_parameter(net, first, str(column)):
            table = table.rename(columns={column: name})
            names.append(name)
    return table, net.models(_rows(net, table, names))


def models_of(
    net: Any, text: str, table: pd.DataFrame, fixed: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[Any]]:
    """The user's own model, once for each row."""
    try:
        model = load_model(text, fixed)
    except (TypeError, ValueError):  # some parameters have no default
        model = load_model(text, _rows(net, table, table.columns)[0])
    table = with_parameter_names(table, model.params)
    known = tuple(f"{name}." for name in model.params)
    names = [name for name in table.columns if f"{name}.".startswith(known)]
    if not names:
        raise ValueError(
            f"no column names a parameter of {text}: {', '.join(model.params)}"
        )
    rows = _rows(net, table, names)
    return table, [_design(model, row, table, at) for at, row in enumerate(rows)]


def _design(model: Any, row: dict[str, Any], table: pd.DataFrame, at: int) -> Any:
    """A model's own refusal of a row is a mistake in the table, not its failure."""
    from desim.tables.numbers import row_name

    try:
        return model.replace(row)
    except (ValueError, TypeError) as error:
        message = f"{row_name(table.index, at)}: {error}"
    raise ValueError(message)


def with_parameter_names(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The table, with its columns spelt as the parameters are."""
    from desim.tables.read import match_column

    names = list(names)
    others = [column for column in table.columns if column not in names]
    found = {
        match_column([*others, name] if name in table else others, name): name
        for name in names
    }
    return table.rename(columns=found)


def _fixed_parameter(net: Any, row: dict[str, Any], column: str) -> str | None:
    joined = re.sub(r"[\s-]+", "_", column.strip())
    for name in dict.fromkeys([column, joined.lower(), joined.upper()]):
        try:
            net.doubts(net.models([row | {name: 0}]))
        except UnknownName:
            continue
        return name
    return None


def _rows(net: Any, table: pd.DataFrame, names: Iterable[str]) -> list[dict[str, Any]]:
    try:
        choices = dict.fromkeys(net.parameters, ()) | net.choices
    except Unsupported:  # it reads the models themselves
        choices = {}
    columns = {name: _values(table[name], choices.get(name)) for name in names}
    return [{n: cells[i] for n, cells in columns.items()} for i in range(len(table))]


def _values(column: pd.Series, choices: Sequence[str] | None) -> list[Any]:
    """A column's cells as values. ``choices`` is the text that training saw, if known.

    A cell is refused if it is empty, is an unknown choice, or is text where numbers
    belong.
    """
    from desim.tables.numbers import as_numbers, place

    empty = [
        cell is not None and blank
        for cell, blank in zip(column, column.isna(), strict=True)
    ]
    if any(empty):
        raise ValueError(f"{place(column, empty)}; fill it in")
    cells = [parsing.value(c) if isinstance(c, str) else c for c in column.tolist()]
    if choices:
        return [_choice(column, at, cell, choices) for at, cell in enumerate(cells)]
    kinds = set(map(type, cells))
    has_numbers = kinds & {int, float} and None not in cells
    if has_numbers or (choices is not None and str in kinds):
        return [int(x) if x.is_integer() else x for x in as_numbers(column).tolist()]
    return cells


def _choice(column: pd.Series, at: int, cell: Any, choices: Sequence[str]) -> Any:
    """A cell as training spelt it, whatever its letter case and spacing."""
    from desim.tables.numbers import place
    from desim.tables.read import match_options

    if not isinstance(cell, str) or cell in choices:
        return cell
    alike = match_options(cell, choices)
    if len(alike) != 1:
        where = place(column, [row == at for row in range(len(column))])
        raise ValueError(f"{where}; write one of: {', '.join(choices)}")
    return parsing.value(alike[0])
