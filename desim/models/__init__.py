"""Built-in models, each in readable SimPy and in compiled form."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.models.activity import ActivityNetwork
    from desim.models.newsvendor import Newsvendor
    from desim.models.queueing import (
        Breakdowns,
        Customer,
        OverloadWarning,
        QueueingNetwork,
        ShortestQueue,
        Station,
    )
    from desim.models.warehouse import LaneWarehouse, TourWarehouse

__all__ = [
    "ActivityNetwork",
    "Breakdowns",
    "Customer",
    "LaneWarehouse",
    "Newsvendor",
    "OverloadWarning",
    "QueueingNetwork",
    "ShortestQueue",
    "Station",
    "TourWarehouse",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "desim.models.activity": ["ActivityNetwork"],
        "desim.models.newsvendor": ["Newsvendor"],
        "desim.models.queueing": [
            "Breakdowns",
            "Customer",
            "OverloadWarning",
            "QueueingNetwork",
            "ShortestQueue",
            "Station",
        ],
        "desim.models.warehouse": ["LaneWarehouse", "TourWarehouse"],
    },
)
