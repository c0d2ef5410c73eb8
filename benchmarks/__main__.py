"""Run benchmarks, and write their figures into the manual."""

from __future__ import annotations

import argparse
import importlib
import inspect
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import manual
from benchmarks.harness import Benchmark, Skip

HERE = Path(__file__).parent
SECTIONS = HERE.parent / "build" / "benchmarks"


def find(names: list[str]) -> Iterator[tuple[str, Benchmark]]:
    """The benchmarks named ``module`` or ``module.function``; all for no names."""
    for path in sorted(HERE.glob("[a-z]*.py")):
        if names and path.stem not in {name.split(".")[0] for name in names}:
            continue
        for name, item in vars(
            importlib.import_module(f"benchmarks.{path.stem}")
        ).items():
            full = f"{path.stem}.{name}"
            if isinstance(item, Benchmark) and (
                not names or {path.stem, full} & {*names}
            ):
                yield full, item


def commit() -> str:
    command = ["git", "rev-parse", "--short", "HEAD"]
    found = subprocess.run(command, cwd=HERE, capture_output=True, text=True)
    return found.stdout.strip() or "unknown"


def measure(name: str, item: Benchmark, quick: bool) -> str:
    """Run one benchmark, printing as it goes, and return its section."""
    lines = [f"### {item.title}", "", inspect.getdoc(item.run) or "", "", manual.HEADER]
    source = f"Measured at commit {commit()} by `make bench ONLY={name}`."
    print(f"\n{name}: {item.title}", flush=True)
    for figure in item.run(quick):
        lines.append(manual.row(figure))
        print(lines[-1], flush=True)
    return "\n".join([*lines, "", source, ""])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="module or module.function")
    parser.add_argument("--quick", action="store_true", help="small sizes; only print")
    parser.add_argument(
        "--timed", action="store_true", help="only those that are timed"
    )
    parser.add_argument("--no-page", action="store_true", help="write to build/ alone")
    options = parser.parse_args()
    chosen = [(n, b) for n, b in find(options.names) if b.timed or not options.timed]
    if not chosen:
        parser.error(f"no benchmark is named {options.names}")
    SECTIONS.mkdir(parents=True, exist_ok=True)
    for name, item in chosen:
        began, spent = time.perf_counter(), time.process_time()
        try:
            section = measure(name, item, options.quick)
        except Skip as reason:
            print(f"skipped: {reason}")
            continue
        wall, spent = time.perf_counter() - began, time.process_time() - spent
        print(f"({wall:.0f} s, and {spent:.0f} s of this process's processor time)")
        if not options.quick:
            (SECTIONS / f"{name}.md").write_text(section, encoding="utf-8")
    if not (options.quick or options.no_page):
        staged = sorted(SECTIONS.glob("*.md"))
        manual.publish({path.stem: path.read_text(encoding="utf-8") for path in staged})


if __name__ == "__main__":
    main()
