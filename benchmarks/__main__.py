"""Run benchmarks, and write their figures into the manual."""

from __future__ import annotations

import argparse
import importlib
import inspect
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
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


def run_here(name: str, item: Benchmark, quick: bool) -> None:
    """Run one benchmark in this process, and keep its section unless it is ``quick``."""
    began, spent = time.perf_counter(), time.process_time()
    try:
        section = measure(name, item, quick)
    except Skip as reason:
        print(f"skipped: {reason}")
        return
    wall, spent = time.perf_counter() - began, time.process_time() - spent
    print(f"({wall:.0f} s, and {spent:.0f} s of this process's processor time)")
    if not quick:
        (SECTIONS / f"{name}.md").write_text(section, encoding="utf-8")


def run_apart(chosen: dict[str, Benchmark], quick: bool, jobs: int) -> list[str]:
    """Run each in a process of its own, the timed ones alone. Name those that failed."""

    def fails(name: str) -> bool:
        command = [sys.executable, "-m", "benchmarks", "--no-page", name]
        done = subprocess.run(
            command + ["--quick"] * quick,
            cwd=HERE.parent,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        print(done.stdout, end="", flush=True)
        return done.returncode != 0

    failed = []
    for timed in (True, False):
        names = [name for name, item in chosen.items() if item.timed == timed]
        with ThreadPoolExecutor(1 if timed and not quick else jobs) as pool:
            failed += itertools.compress(names, pool.map(fails, names))
    return failed


def staged(names: Iterable[str]) -> dict[str, str]:
    """The sections that ``run_here`` has kept of some benchmarks."""
    paths = (SECTIONS / f"{name}.md" for name in names)
    return {p.stem: p.read_text(encoding="utf-8") for p in paths if p.exists()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="module or module.function")
    add("--quick", action="store_true", help="small sizes; only print")
    add("--timed", action="store_true", help="only those that are timed")
    add("--no-page", action="store_true", help="write to build/ alone")
    add("--resume", action="store_true", help="skip those measured at this commit")
    add("--jobs", type=int, default=os.cpu_count(), help="how many run at once")
    options = parser.parse_args()
    chosen = {n: b for n, b in find(options.names) if b.timed or not options.timed}
    if not chosen:
        parser.error(f"no benchmark is named {options.names}")
    SECTIONS.mkdir(parents=True, exist_ok=True)
    left, failed = dict(chosen), []
    for name, section in staged([] if options.quick else chosen).items():
        if options.resume and f"at commit {commit()} " in section:
            del left[name]
        else:
            (SECTIONS / f"{name}.md").unlink()
    if len(left) == 1:
        run_here(*left.popitem(), options.quick)
    else:
        failed = run_apart(left, options.quick, options.jobs)
    if not (options.quick or options.no_page):
        manual.publish(staged(chosen))
    if failed:
        sys.exit(f"these benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
