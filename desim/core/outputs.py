"""What one run returns, checked and converted."""

from __future__ import annotations

import dataclasses
import inspect
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np


def as_outputs(result: Any) -> dict[str, Any]:
    """Convert a run's result to names mapped to floats or 1-D float arrays.

    It may be a number (named ``"value"``), a mapping, a named tuple, a dataclass, a
    Series or a one-row DataFrame. Nested mappings get dotted names. Text in any of
    these but a mapping is a label, and is left out.

    >>> as_outputs({"served": 3, "wait": {"triage": 1.5}})
    {'served': 3.0, 'wait.triage': 1.5}
    """
    if not isinstance(result, Mapping):
        result = _as_mapping(result)
    outputs: dict[str, Any] = {}
    for name, value in result.items():
        if isinstance(value, float | int):
            outputs[str(name)] = float(value)
        elif isinstance(value, Mapping):
            inner = as_outputs(value)
            outputs.update({f"{name}.{key}": item for key, item in inner.items()})
        else:
            outputs[str(name)] = _as_numbers(name, value)
    return outputs


def _as_mapping(result: Any) -> Mapping[Any, Any]:
    if isinstance(result, numbers.Number | np.bool_) or getattr(result, "ndim", 1) == 0:
        return {"value": result}
    if hasattr(result, "columns"):
        if len(result) != 1:
            raise ValueError(
                f"the run returned a DataFrame of {len(result)} rows; return one row, "
                "or a mapping of names to columns for sample paths"
            )
        return _unlabelled({name: column.iloc[0] for name, column in result.items()})
    if hasattr(result, "iloc"):
        return _unlabelled(result.to_dict())
    for convert in ("to_dict", "_asdict"):
        if hasattr(result, convert):
            return _unlabelled(dict(getattr(result, convert)()))
    if dataclasses.is_dataclass(result):
        fields = dataclasses.fields(result)
        return _unlabelled({f.name: getattr(result, f.name) for f in fields})
    hint = ""
    if result is None:
        hint = ", or take the stations' statistics with desim.observe(model)"
    elif inspect.isgenerator(result):
        hint = ". It must not yield: start processes with env.process, then env.run"
    raise TypeError(
        f"the run returned {'nothing' if result is None else type(result).__name__}; "
        f'return a mapping of names to numbers, such as {{"wait": 3.2}}{hint}'
    )


def _unlabelled(row: dict[Any, Any]) -> dict[Any, Any]:
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    cells = {k: None if v is missing else v for k, v in row.items()}
    return {k: v for k, v in cells.items() if not isinstance(v, str)} or cells


def _as_numbers(name: Any, value: Any) -> Any:
    try:
        array = None if isinstance(value, str | bytes) else np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise TypeError(
            f"output {name!r} is {value!r:.60}; it must be a number or a 1-D array"
        )
    if array.ndim > 1:
        raise ValueError(f"output {name!r} has shape {array.shape}; a path must be 1-D")
    return array if array.ndim else float(array)
