"""How long a new user waits."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Figure, benchmark, best_seconds


@benchmark("Start-up and the demo", timed=True)
def waits(quick: bool) -> Iterator[Figure]:
    """Wall time of a whole process, with the compiled code already cached."""
    cases = [
        ("`import desim`", ["-c", "import desim"], 1, 3),
        ("`desim --help`", ["-m", "desim", "--help"], 1, 3),
        ("`desim demo`", ["-m", "desim", "demo"], 180, 0 if quick else 1),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for what, arguments, limit, repeats in cases:
            if repeats:
                command = [sys.executable, *arguments]
                seconds = best_seconds(
                    lambda c=command: subprocess.run(
                        c, cwd=folder, check=True, capture_output=True
                    ),
                    repeats,
                )
                yield Figure(what, f"{seconds:.3g} s", f"< {limit} s", seconds < limit)
