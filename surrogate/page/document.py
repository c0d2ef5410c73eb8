"""Assemble a surrogate's page, and the data that its script reads."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from desim.core.estimation.statistics import Mean
from desim.core.model import Model
from desim.plots.page import Page
from surrogate.page.approximation import PageAnswers, approximate
from surrogate.page.controls import Settings, designs_at
from surrogate.page.interpolation import Interpolant
from surrogate.page.readings import SHARES, Reader

SCRIPTS = ("answers.js", "format.js", "views.js", "what_if.js")
MOST_EXAMPLES = 300


def what_if_page(reader: Reader, title: str, examples: Sequence[Model]) -> Page:
    """The page. It opens at the most central of the ``examples``, and draws its flow."""
    first = reader.space.model(reader.space.draw(1, np.random.default_rng(0))[0])
    found = approximate(reader, traced=reader.net.needs_pilot(first))
    start, model = _opening(reader, found, examples[:MOST_EXAMPLES])
    page = Page(title).program(
        markup=_asset("what_if.html"),
        style=_asset("what_if.css"),
        script="\n".join(map(_asset, SCRIPTS)),
        data=_data(reader, found) | {"start": start.tolist()},
    )
    if len((graph := model.as_graph()).nodes) > 1:
        page.heading("Flow").graph(graph)
        page.text("The diagram shows the design that the page opens at.")
    page.heading("How far to trust it").text(
        "These answers come from a surrogate: a statistical model of a simulation's "
        f"runs. For about {reader.level:.0%} of designs, the interval holds the figure "
        "that endless runs of the simulation would give. It does not allow for any way "
        "in which the simulation differs from the real system."
    )
    return page.table(reader.net.report)


def _opening(
    reader: Reader, found: PageAnswers, examples: Sequence[Model]
) -> tuple[Settings, Model]:
    """The settings that the page opens at, and their model."""
    controls, readings = found.controls, found.readings
    last = np.array([len(control.values) - 1 for control in controls])
    if examples:
        settings = np.array([[c.step_of(each) for c in controls] for each in examples])
    else:
        middle = reader.read(controls, last[None] // 2)
        settings = (middle + readings).settings[~(middle + readings).outside]
    nearest = (((settings - last // 2) / np.maximum(last, 1)) ** 2).sum(axis=1).argmin()
    if examples:
        return settings[nearest], examples[nearest]
    design = designs_at(controls, settings[nearest : nearest + 1])[0]
    return settings[nearest], reader.space.model(design)


def _data(reader: Reader, found: PageAnswers) -> dict[str, Any]:
    outputs = [
        {
            "name": each.output if isinstance(each, Mean) else str(each),
            "isMean": isinstance(each, Mean),
            "shares": list(SHARES[: len(quantiles)]),
        }
        for each, quantiles in zip(reader.statistics, reader.quantiles, strict=True)
    ]
    data = {
        "controls": [{"name": c.name, "values": c.values} for c in found.controls],
        "outputs": outputs,
        "level": reader.level,
    }
    if found.numbers is None or found.boundary is None:
        # Single precision halves the file, unless an interval is too narrow for it.
        numbers, half_widths = found.readings.numbers, found.readings.half_widths
        fine = ((half_widths > 0) & (half_widths < 1e-5 * np.abs(numbers))).any()
        table = _packed(numbers, "<f8" if fine else "<f4")
        return data | {"table": table, "outside": _packed(found.readings.outside, "u1")}
    return data | {
        "numbers": _interpolant(found.numbers),
        "whole": list(found.whole),
        "cells": [each.tolist() for each in found.boundary.cells],
        "outside": _packed(found.boundary.outside, "u1"),
    }


def _interpolant(fit: Interpolant) -> dict[str, Any]:
    numbers = ("weights", "means", "units", "least")
    return {
        "coordinates": [each.tolist() for each in fit.coordinates],
        "centres": _packed(fit.centres, "<u2"),
        **{name: _packed(getattr(fit, name), "<f8") for name in numbers},
    }


def _packed(array: Any, kind: str) -> dict[str, str]:
    """An array as text, which ``unpack`` in answers.js reads."""
    text = base64.b64encode(np.asarray(array, dtype=kind).tobytes()).decode()
    return {"kind": kind.lstrip("<"), "bytes": text}


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")
