"""The one file format: safetensors with versioned JSON metadata, and no pickle."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from desim.core.io.files import PathLike, atomic

if TYPE_CHECKING:
    from torch import nn

FORMAT_VERSION = 2
MAX_BYTES = 4 * 2**30

AnyArray = NDArray[Any]  # of any type, where desim's Array is of doubles
Arrays = dict[str, AnyArray]


class Saveable:
    """Gives ``save`` to a public class, and lets ``surrogate.load`` open its files."""

    def save(self, path: PathLike) -> None:
        """Write one file. If that fails, any earlier file stays as it was."""
        settings, found = self._state()
        arrays = {name: np.array(array, order="C") for name, array in found.items()}
        kind = next(
            c for c in type(self).__mro__ if c.__module__.startswith("surrogate.")
        )
        document = {
            "version": FORMAT_VERSION,
            "kind": kind.__name__,
            "settings": settings,
        }
        text = json.dumps(document, default=lambda value: value.tolist())
        metadata = {"desim": text, "sha256": _digest(text, arrays)}
        with atomic(path) as scratch:
            scratch.write_bytes(safetensors.numpy.save(arrays, metadata))

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        """Everything that defines the object: JSON data, and named arrays."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        """The object that ``_state`` described."""
        raise NotImplementedError


Saved = TypeVar("Saved", bound=Saveable)


def restore(kind: type[Saved], settings: dict[str, Any], arrays: Arrays) -> Saved:
    """The object of a class, from what ``read`` found in a file of today's format."""
    return kind._restore(settings, arrays)


def weights_of(network: nn.Module, prefix: str = "") -> Arrays:
    """A network's weights as arrays. Use only modules whose names are our own."""
    return {
        prefix + k: v.detach().cpu().numpy() for k, v in network.state_dict().items()
    }


def set_weights(network: nn.Module, arrays: Arrays, prefix: str = "") -> None:
    """Put back what ``weights_of`` took, and leave the network ready to answer."""
    import torch

    weights = within(arrays, prefix)
    network.load_state_dict(
        {name: torch.tensor(array) for name, array in weights.items()}
    )
    network.eval()


def within(arrays: Mapping[str, AnyArray], prefix: str) -> Arrays:
    """The arrays whose names start with ``prefix``, without it."""
    return {
        k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)
    }


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """A file's JSON document and its arrays, after checking that it is intact."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 30} GiB")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            document = json.loads(metadata["desim"])
            version = int(document["version"])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except Exception as error:  # the parsers raise many types, and all mean this
        raise ValueError(
            f"{path} is not a surrogate saved by desim, or it is truncated or damaged"
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this desim reads up to "
            f"{FORMAT_VERSION}; upgrade desim"
        )
    if metadata.get("sha256") != _digest(metadata["desim"], arrays):
        raise ValueError(f"{path} is damaged: its checksum does not match its contents")
    return document, arrays


def _digest(text: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
