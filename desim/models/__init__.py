"""Built-in models, each in readable SimPy and in compiled form."""

from typing import TYPE_CHECKING

from desim.core.lazy import lazy_exports

if TYPE_CHECKING:
    from desim.models.activity import ActivityNetwork
    from desim.models.newsvendor import Newsvendor
    from desim.models.queueing import (
        AnyOf,
        Batching,
        Breakdowns,
        Customer,
        Delay,
        Gaps,
        Group,
        OverloadWarning,
        Parallel,
        Population,
        QueueingNetwork,
        Release,
        Seize,
        ShortestQueue,
        Station,
        Step,
    )
    from desim.models.warehouse import LaneWarehouse, TourWarehouse

__all__ = [
    "ActivityNetwork",
    "AnyOf",
    "Batching",
    "Breakdowns",
    "Customer",
    "Delay",
    "Gaps",
    "Group",
    "LaneWarehouse",
    "Newsvendor",
    "OverloadWarning",
    "Parallel",
    "Population",
    "QueueingNetwork",
    "Release",
    "Seize",
    "ShortestQueue",
    "Station",
    "Step",
    "TourWarehouse",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "desim.models.activity": ["ActivityNetwork"],
        "desim.models.newsvendor": ["Newsvendor"],
        "desim.models.queueing": [
            "AnyOf",
            "Batching",
            "Breakdowns",
            "Customer",
            "Delay",
            "Gaps",
            "Group",
            "OverloadWarning",
            "Parallel",
            "Population",
            "QueueingNetwork",
            "Release",
            "Seize",
            "ShortestQueue",
            "Station",
            "Step",
        ],
        "desim.models.warehouse": ["LaneWarehouse", "TourWarehouse"],
    },
)
