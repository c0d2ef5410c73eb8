"""Run benchmarks, and write their figures into the manual."""

from __future__ import annotations

import argparse
import os
import sys

from benchmarks import running


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="module or module.function; by default, all")
    add("--quick", action="store_true", help="small sizes; print, and check row names")
    add("--no-page", action="store_true", help="write to build/ alone")
    add("--resume", action="store_true", help="keep those measured with this code")
    add("--jobs", type=int, default=os.cpu_count(), help="how many run at once")
    options = parser.parse_args()
    try:
        chosen = running.find(options.names)
    except LookupError as error:
        parser.error(str(error))
    outcomes = running.run(
        chosen,
        quick=options.quick,
        publish=not (options.quick or options.no_page),
        resume=options.resume,
        jobs=options.jobs,
    )
    others = {n: each for n, each in outcomes.items() if each != running.MEASURED}
    print(f"\nMeasured: {len(chosen) - len(others)} of {len(chosen)}")
    for name, outcome in others.items():
        print(name, outcome)
    sys.exit(any(each.startswith("failed") for each in others.values()))


if __name__ == "__main__":
    main()
