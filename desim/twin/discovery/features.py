"""What is known of a case at each of its visits, and the stage that this puts it in."""

from __future__ import annotations

import numpy as np
import pandas as pd

from desim.core.types import Array
from desim.twin.discovery.walk import Walk
from desim.twin.histories import Conditions, Feature, Histories
from desim.twin.log.timeline import Codes, Mask, Timeline, groups

_MOST_STEPS = 20
_MOST_VALUES = 8  # of one attribute


class CaseFeatures:
    """The features of a walk's visits: an activity's at its end, a block's at its start."""

    def __init__(self, line: Timeline, attributes: pd.DataFrame, found: Walk) -> None:
        self.line, self.found = line, found
        self.attributes = attributes.reindex(line.cases)
        self.case = line.case[found.event]
        self._head = np.flatnonzero(line.is_first)[self.case]
        self._is_event = found.step < len(line.activities)
        self._before = np.append(found.step, -1)[found.origin[found.moves_into()]]

    def candidates(self) -> list[Feature]:
        """The features that are worth a try."""
        line, found = self.line, self.found
        common = np.argsort(-np.bincount(found.step), kind="stable")[:_MOST_STEPS]
        steps = [found.names[code] for code in common]
        keys: list[Feature] = []
        for name, column in self.attributes.items():
            if column.dtype.kind == "f":
                keys.append(("attribute", str(name)))
            else:
                usual = column.value_counts().index[:_MOST_VALUES]
                keys += [("attribute", str(name), value) for value in usual]
        keys += [("visits", step) for step in steps if step in line.activities]
        return [*keys, ("events",), *(("after", step) for step in steps), ("age",)]

    def of(self, feature: Feature, visits: Codes) -> Array:
        """A feature of some visits. An attribute that is missing is below any bound."""
        line, found, kind = self.line, self.found, feature[0]
        event, head = found.event[visits], self._head[visits]
        if kind == "attribute":
            column = self.attributes.get(feature[1], pd.Series(np.nan, line.cases))
            values = (
                column == feature[2]
                if feature[2:]
                else pd.to_numeric(column, errors="coerce")
            )
            return np.nan_to_num(values.to_numpy(float)[self.case[visits]], nan=-np.inf)
        if kind == "age":
            ended = np.minimum(line.end[event], line.now)
            now = np.where(self._is_event[visits], ended, line.start[event])
            return np.round(now - line.start[head], 4)
        stop = event + self._is_event[visits]
        if kind == "events":
            return (stop - head).astype(float)
        code = found.names.index(feature[1]) if feature[1] in found.names else -2
        if kind == "after":
            return (self._before[visits] == code).astype(float)
        counts = np.append(0, (line.activity == code).cumsum())
        return (counts[stop] - counts[head]).astype(float)

    def meet(self, when: Conditions, visits: Codes) -> Mask:
        """Which of some visits meet a stage's conditions."""
        met = np.ones(len(visits), bool)
        for feature, (above, most) in when.items():
            values = self.of(feature, visits)
            met &= (above is None or values > above) & (most is None or values <= most)
        return met

    def stages(self, histories: Histories) -> tuple[Codes, list[str]]:
        """Each visit's position in a list of stages. One in no stage has its step's."""
        names = [*self.found.names, *histories.stages]
        stage, visits_of = self.found.step.copy(), dict(groups(self.found.step))
        codes = {name: code for code, name in enumerate(self.found.names)}
        for code, each in enumerate(histories.stages.values(), len(codes)):
            if (visits := visits_of.get(codes.get(each.step, -1))) is not None:
                stage[visits[self.meet(each.when, visits)]] = code
        return stage, names
