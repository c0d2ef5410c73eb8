"""Find benchmarks, and run them in processes of their own."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from benchmarks import manual
from benchmarks.harness import BUILD, ROOT, Benchmark, Skip

# These start first, so that the short modules fill both cores at the end.
LONGEST = (
    *("processes", "inference", "fab", "extracted_learning", "search", "wind_farm"),
    *("search_peers", "learning", "extraction", "trust", "swap_coverage", "fronts"),
    *("latents", "twin_intervals", "standins", "paths"),
)
MEASURED = "was measured"


def find(names: Sequence[str] = ()) -> dict[str, Benchmark]:
    """The benchmarks named ``module`` or ``module.function``; all for no names.

    A name leaves out the folder, so each module's must be unique.
    """
    paths = sorted(
        Path(__file__).parent.glob("*/[a-z]*.py"), key=lambda path: path.stem
    )
    modules = {
        f"benchmarks.{path.parent.name}.{path.stem}": path.stem
        for path in paths
        if path.parent.name not in ("cases", "peers")
        and (not names or path.stem in map(_module, names))
    }
    found = {
        f"{short}.{name}": item
        for module, short in modules.items()
        for name, item in vars(importlib.import_module(module)).items()
        if isinstance(item, Benchmark)
    }
    if unknown := set(names) - {*found, *map(_module, found)}:
        raise LookupError(f"no benchmark is named {', '.join(sorted(unknown))}")
    return {n: b for n, b in found.items() if not names or {n, _module(n)} & {*names}}


def run(
    chosen: Mapping[str, Benchmark],
    *,
    quick: bool,
    publish: bool,
    resume: bool,
    jobs: int,
) -> dict[str, str]:
    """Run benchmarks, and say of each whether it was measured, skipped or failed.

    Sections are published as they come, so a failure or an interruption loses no other.
    """
    folder, mark = _folder(quick), f"at commit {_commit()} "
    left = dict(chosen)
    for name in chosen:
        if resume and mark in _read(folder / f"{name}.md"):
            del left[name]
        else:
            for suffix in ("md", "txt"):
                (folder / f"{name}.{suffix}").unlink(missing_ok=True)

    def keep() -> None:
        if publish:
            done = [name for name in chosen if _outcome(name, folder) == MEASURED]
            manual.publish({name: _read(folder / f"{name}.md") for name in done})

    for batches, at_once in _schedule(left, jobs):
        with ThreadPoolExecutor(at_once) as pool:
            started = [pool.submit(_in_a_process, b, quick, at_once) for b in batches]
            try:
                for each in as_completed(started):
                    print(each.result(), end="", flush=True)
                    keep()
            finally:
                pool.shutdown(cancel_futures=True)
    keep()
    return {name: _outcome(name, folder) for name in chosen}


def _schedule(
    chosen: Mapping[str, Benchmark], jobs: int
) -> Iterator[tuple[list[list[str]], int]]:
    """Batches of names, and how many of them run at once.

    A batch is one module's benchmarks, which thus share what they cache. The timed ones
    come last, one at a time, when the engines have been compiled.
    """
    batches: dict[str, list[str]] = {module: [] for module in LONGEST}
    for name, item in chosen.items():
        if not item.timed:
            batches.setdefault(_module(name), []).append(name)
    yield [batch for batch in batches.values() if batch], jobs
    yield [[name] for name, item in chosen.items() if item.timed], 1


def _in_a_process(names: list[str], quick: bool, at_once: int) -> str:
    """Run a batch. Its output is returned, or printed as it comes if it runs alone."""
    size = "quick" if quick else "full"
    return (
        subprocess.run(
            [sys.executable, "-m", __name__, size, *names],
            cwd=ROOT,
            env=os.environ
            | {"OMP_NUM_THREADS": "1"},  # processor times are of one thread
            stdout=subprocess.PIPE if at_once > 1 else None,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        ).stdout
        or ""
    )


def _measure(name: str, item: Benchmark, quick: bool) -> None:
    """Write a benchmark's section to ``<name>.md``, or why there is none to a ``.txt``."""
    print(f"\n{name}: {item.title}", flush=True)
    lines = [f"### {item.title}", "", inspect.getdoc(item.run) or "", "", manual.HEADER]
    source = f"Measured at commit {_commit()} by `make bench ONLY={name}`."
    began, spent = time.perf_counter(), time.process_time()
    try:
        for package in item.needs:
            if not importlib.util.find_spec(package):
                raise Skip(f"{package} is not installed")
        for figure in item.run(quick):
            lines.append(manual.row(figure))
            print(lines[-1], flush=True)
        suffix, text = "md", "\n".join([*lines, "", source, ""])
    except Skip as reason:
        suffix, text = "txt", f"was skipped: {reason}"
    except Exception as error:
        traceback.print_exc()
        suffix, text = "txt", f"failed: {error!r:.200}"
    (_folder(quick) / f"{name}.{suffix}").write_text(text, encoding="utf-8")
    wall, spent = time.perf_counter() - began, time.process_time() - spent
    print(f"({wall:.0f} s, and {spent:.0f} s of this process's processor time)")


def _outcome(name: str, folder: Path) -> str:
    if not (section := _read(folder / f"{name}.md")):
        return _read(folder / f"{name}.txt") or "failed: its process ended early"
    if missing := manual.missing_rows(name, section):
        return f"failed: it lacks the rows {missing}, which a page quotes"
    return MEASURED


def _commit() -> str:
    """The last commit that changed the code."""
    command = ["git", "log", "-1", "--format=%h", "desim", "surrogate", "benchmarks"]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    return found.stdout.strip() or "unknown"


def _folder(quick: bool) -> Path:
    folder = BUILD / "benchmarks" / ("quick" if quick else "")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _module(name: str) -> str:
    return name.partition(".")[0]


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8") if path.exists() else ""


if __name__ == "__main__":
    for name, item in find(sys.argv[2:]).items():
        _measure(name, item, sys.argv[1] == "quick")
