"""Queueing networks, on SimPy and compiled.

``parts``, ``steps``, ``sources`` and ``network`` are what a user writes, and ``plan`` is
their checked form. ``simpy`` and ``compiled`` run a plan; both hand their tallies to
``results``, and a run that cannot go on to ``failures``. ``theory`` describes it
unrun, and ``editing`` changes it.
"""

from desim.models.queueing.network import QueueingNetwork
from desim.models.queueing.parts import (
    AnyOf,
    Batching,
    Breakdowns,
    Customer,
    ShortestQueue,
    Station,
)
from desim.models.queueing.sources import Gaps, Population
from desim.models.queueing.steps import Delay, Group, Parallel, Release, Seize, Step
from desim.models.queueing.theory.flows import OverloadWarning

__all__ = [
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
]
