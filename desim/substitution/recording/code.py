"""What can be read off the code of a part, whichever of its lines ran."""

from __future__ import annotations

import collections
import dis
import functools
import os
from collections.abc import Iterable
from types import CodeType

from desim.core.introspection.source import code_digest
from desim.substitution.interception.diversion import as_written
from desim.substitution.recording.itinerary import Findings


def note_code(findings: Findings, codes: Iterable[CodeType]) -> None:
    """Add the functions that a part can call to its findings."""
    for code in map(as_written, codes):
        if code.co_name.isidentifier() and os.path.isfile(code.co_filename):
            findings.code.add(f"{code.co_qualname} {code_digest(code)}")
        findings.branches |= _branches(code)
        findings.reads_clock |= "now" in code.co_names


@functools.lru_cache(maxsize=1024)
def _branches(code: CodeType) -> bool:
    counts = collections.Counter(each.opname for each in dis.get_instructions(code))
    jumps = sum(n for name, n in counts.items() if "JUMP" in name and "_IF_" in name)
    limits = {"min", "max", "minimum", "maximum", "clip"}.intersection(code.co_names)
    return bool(limits) or jumps > counts["WITH_EXCEPT_START"]  # `with` has one too
