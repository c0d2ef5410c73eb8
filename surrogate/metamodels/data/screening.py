"""Screening features, for the small regressions that describe a design's noise."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array

MAX_FEATURES = 24


def leading_features(features: Array, level: Array) -> Array:
    """The standardised features, (m, d), that go most with the designs' level, (m,)."""
    strength = np.abs((level - level.mean()) @ features)
    return features[:, np.sort(np.argsort(-strength)[:MAX_FEATURES])]
