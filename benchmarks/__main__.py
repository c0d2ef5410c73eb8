"""Run benchmarks, and write their figures into docs/benchmarks.md."""

from __future__ import annotations

import argparse
import importlib
import inspect
import re
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Benchmark, Figure, Skip

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
SECTIONS = HERE.parent / "build" / "benchmarks"
MARK = re.compile(r"^<!-- (\w+\.\w+) -->$", re.MULTILINE)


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


def row(figure: Figure) -> str:
    verdict = "" if figure.met is None else "met" if figure.met else "**missed**"
    cells = (figure.what, figure.measured, figure.beside, figure.target, verdict)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def measure(name: str, item: Benchmark, quick: bool) -> str:
    """Run one benchmark, printing as it goes, and return its section."""
    lines = [f"## {item.title}", "", inspect.getdoc(item.run) or "", ""]
    lines += ["| | measured | paper or peer | target | |", "|---|---|---|---|---|"]
    print(f"\n{name}: {item.title}", flush=True)
    for figure in item.run(quick):
        lines.append(row(figure))
        print(lines[-1], flush=True)
    return "\n".join([*lines, "", f"`make bench ONLY={name}`", ""])


def write_page() -> None:
    """Replace the sections that were measured, keeping the order of the page."""
    head, *parts = MARK.split(PAGE.read_text(encoding="utf-8"))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    for path in sorted(SECTIONS.glob("*.md")):
        sections[path.stem] = path.read_text(encoding="utf-8")
    body = [f"<!-- {name} -->\n{text.strip()}" for name, text in sections.items()]
    PAGE.write_text("\n\n".join([head.strip(), *body]) + "\n", encoding="utf-8")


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
        began = time.perf_counter()
        try:
            section = measure(name, item, options.quick)
        except Skip as reason:
            print(f"skipped: {reason}")
            continue
        print(f"({time.perf_counter() - began:.0f} s)")
        if not options.quick:
            (SECTIONS / f"{name}.md").write_text(section, encoding="utf-8")
    if not (options.quick or options.no_page):
        write_page()


if __name__ == "__main__":
    main()
