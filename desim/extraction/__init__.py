"""From traces of SimPy code to a compiled queueing network."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.extraction.errors import ExtractionError
    from desim.extraction.network import ExtractedNetwork

__all__ = ["ExtractedNetwork", "ExtractionError"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "desim.extraction.errors": ["ExtractionError"],
        "desim.extraction.network": ["ExtractedNetwork"],
    },
)
