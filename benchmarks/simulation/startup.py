"""How long a new user waits."""

from __future__ import annotations

import functools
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
        ("`desim demo`", ["-m", "desim", "demo", *["--quick"] * quick], 180, 1),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for what, arguments, limit, repeats in cases:
            command = [sys.executable, *arguments]
            run = functools.partial(subprocess.check_output, command, cwd=folder)
            seconds = best_seconds(run, repeats)
            yield Figure(what, f"{seconds:.3g} s", f"< {limit} s", seconds < limit)
