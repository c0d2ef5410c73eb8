"""Queueing networks, on SimPy and compiled.

``parts`` and ``network`` are what a user writes, and ``plan`` is their checked form.
``processes`` with ``desks`` runs a plan on SimPy, and ``compiled`` runs it in numba;
both hand their tallies to ``results``, and a run that cannot go on to ``failures``.
``flows`` and ``graph`` describe it unrun.
"""

from desim.models.queueing.flows import OverloadWarning
from desim.models.queueing.network import QueueingNetwork
from desim.models.queueing.parts import Breakdowns, Customer, ShortestQueue, Station

__all__ = [
    "Breakdowns",
    "Customer",
    "OverloadWarning",
    "QueueingNetwork",
    "ShortestQueue",
    "Station",
]
