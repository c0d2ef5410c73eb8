"""Features of an activity network that need no simulation, for its graph."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import kernel
from desim.core.types import Array

Links = NDArray[np.bool_]

FEATURES = ("duration", "spread", "start", "slack", "concurrent", "critical", "delay")


@kernel
def describe(means: Array, sds: Array, links: Links) -> tuple[Array, Links, Array]:
    """Describe a network whose activities are in topological order.

    Returns each activity's ``FEATURES``, the links that no longer path implies, and
    the approximate mean and standard deviation of the makespan with the critical path.
    """
    n = len(means)
    direct, reaches = links.copy(), links.copy()
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            if direct[i, j]:
                for k in range(j + 1, n):
                    if reaches[j, k]:
                        reaches[i, k], direct[i, k] = True, False
    earliest, tail = np.zeros(n), np.zeros(n)
    for j in range(n):
        for i in range(j):
            if direct[i, j]:
                earliest[j] = max(earliest[j], earliest[i] + means[i])
            if direct[n - 1 - j, n - 1 - i]:
                after = tail[n - 1 - i] + means[n - 1 - i]
                tail[n - 1 - j] = max(tail[n - 1 - j], after)
    longest = (earliest + means).max()
    makespan, variance, critical, delay = _propagate(means, sds, direct)
    unit = makespan if makespan > 0 else 1.0
    features = np.empty((n, len(FEATURES)))
    for i in range(n):
        related = 0
        for j in range(n):
            related += reaches[i, j] or reaches[j, i]
        features[i, 0], features[i, 1] = means[i] / unit, sds[i] / unit
        features[i, 2] = earliest[i] / unit
        features[i, 3] = max(longest - earliest[i] - means[i] - tail[i], 0.0) / unit
        features[i, 4], features[i, 5] = n - 1 - related, critical[i]
        features[i, 6] = critical[i] * delay[i] / unit
    return features, direct, np.array([unit, math.sqrt(variance), longest])


@kernel
def _propagate(
    means: Array, sds: Array, direct: Links
) -> tuple[float, float, Array, Array]:
    """Carry the finish times' means and covariances through the network.

    Maxima are approximated from pairs, in the manner of Clark's method for normals,
    but symmetrically: smooth in the means, and blind to the order of the activities.
    """
    n = len(means)
    finish, delay = np.zeros(n + 1), np.zeros(n + 1)
    covariance, last = np.zeros((n + 1, n + 1)), np.zeros((n + 1, n + 1))
    before = np.empty(n, np.int64)
    for j in range(n + 1):  # activity n is the end, which follows all loose ends
        count = 0
        for i in range(j):
            if direct[i, j] if j < n else not direct[i].any():
                before[count] = i
                count += 1
        delay[j] = _latest_of(before[:count], finish, covariance, last[j])
        finish[j] = delay[j] + (means[j] if j < n else 0.0)
        covariance[j, j] = sds[j] ** 2 if j < n else 0.0
        for i in before[:count]:
            finish[j] += last[j, i] * finish[i]
            covariance[j, j] += last[j, i] * covariance[i, i]
            for k in range(j):
                covariance[j, k] += last[j, i] * covariance[i, k]
                covariance[k, j] = covariance[j, k]
    critical = np.zeros(n + 1)
    critical[n] = 1.0
    for j in range(n, 0, -1):
        for i in range(j):
            critical[i] += critical[j] * last[j, i]
    return finish[n], covariance[n, n], critical, delay


@kernel
def _latest_of(
    predecessors: NDArray[np.int64], finish: Array, covariance: Array, last: Array
) -> float:
    """Set each predecessor's chance to finish last; return the wait that chance adds."""
    k, total = len(predecessors), 0.0
    excess = np.zeros((k, k))
    for a, i in enumerate(predecessors):
        last[i] = 1.0
        for b, j in enumerate(predecessors):
            if a != b:
                own = math.sqrt(max(covariance[i, i] - covariance[i, j], 1e-300))
                other = math.sqrt(max(covariance[j, j] - covariance[i, j], 1e-300))
                later, excess[a, b] = _later_of_two(finish[i] - finish[j], own, other)
                # The root offsets counting one activity's delay once for each pair.
                last[i] *= later ** ((k - 1) ** -0.5)
        total += last[i]
    wait = 0.0
    for a, i in enumerate(predecessors):
        last[i] /= total
        for b in range(a):
            # A pair matters only if nobody else is later; 1.7 fits equal activities.
            wait += excess[a, b] * (last[i] + last[predecessors[b]]) ** 1.7
    return wait


@kernel
def _later_of_two(lead: float, own: float, other: float) -> tuple[float, float]:
    """The chance that the first of two is later, and the wait that chance adds.

    Each is a shifted exponential with the given standard deviation.
    """
    head_start = lead - own + other
    if head_start >= 0:
        reversal = other / (own + other) * math.exp(-head_start / other)
        return 1 - reversal, reversal * (other + lead)
    reversal = own / (own + other) * math.exp(head_start / own)
    return reversal, reversal * (own - lead)
