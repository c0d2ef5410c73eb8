"""Converting the contents of a file of format 1 to format 2.

A GGMM of format 1 is a decoder with no latent variable. A D-GGMM of format 1 has no
latent variable for the run, and nothing ties one of its outputs to another.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from surrogate.storage import Arrays, within


def upgrade(kind: str, settings: dict[str, Any], arrays: Arrays, at: str = "") -> None:
    """Turn a state of format 1, whose arrays begin with ``at``, into format 2."""
    if kind == "Combined":
        upgrade("GGMM", settings["scalars"], arrays, f"{at}scalars.")
        upgrade("DGGMM", settings["paths"], arrays, f"{at}paths.")
    if kind in ("GGMM", "DGGMM"):
        _upgrade_runs(settings["own"], arrays, at)
    if kind == "DGGMM":
        _upgrade_paths(settings["own"], arrays, at)


def _upgrade_runs(own: dict[str, Any], arrays: Arrays, at: str) -> None:
    k = len(own["shapes"])
    rank = min(k, 16) if k > 1 else 0
    own["vae"] = {"outputs": k, "rank": rank, "regimes": 0, "components": 4}
    own.setdefault("notes", [])
    _take(arrays, f"{at}dependence.encoder.")
    _put(arrays, f"{at}copula.", _take(arrays, f"{at}dependence."))
    network = _take(arrays, f"{at}shape.")
    head = network.pop("head.weight")[0].T
    vae = {
        "base.0.weight": head,
        "base.0.bias": network.pop("head.bias").ravel(),
        "own": network.pop("own"),
        "factors": np.zeros((k, rank), head.dtype),
        "more_factors": np.zeros((1, k, rank), head.dtype),
        "gains.0.weight": np.zeros((k, head.shape[1]), head.dtype),
        "gains.0.bias": np.zeros(k, head.dtype),
    }
    _put(arrays, f"{at}runs.", network)
    _put(arrays, f"{at}runs.vae.", vae)


def _upgrade_paths(own: dict[str, Any], arrays: Arrays, at: str) -> None:
    outputs = [own.pop(f"paths.{k}") | {"ties": []} for k in range(len(own["shapes"]))]
    own["same_length"] = {}
    own["paths"] = {"outputs": outputs, "latent": 0}
    for k in range(len(outputs)):
        _take(arrays, f"{at}paths.{k}.sequence.encoder.")
        _put(arrays, f"{at}paths.outputs.{k}.", _take(arrays, f"{at}paths.{k}."))
    if "lengths" in own:
        upgrade("GGMM", own["lengths"], arrays, f"{at}lengths.")


def _take(arrays: Arrays, prefix: str) -> Arrays:
    """Remove the arrays whose names start with ``prefix``, and return them without it."""
    found = within(arrays, prefix)
    for name in found:
        del arrays[prefix + name]
    return found


def _put(arrays: Arrays, prefix: str, more: Arrays) -> None:
    arrays |= {prefix + name: array for name, array in more.items()}
