"""The manual's two pages of figures: the tables, and the results that quote them.

A row of results ends in a link to a table, whose title names a row of that table:

    | Error of the mean | 0.67% | 2.67% | [table](benchmark-tables.md#gmm.means "all") |

Its two middle cells are copied from there, so no figure is typed twice. The README's
rows are filled in the same way. Under each task, the line that begins "Missed targets"
is rewritten to name the tables that have any.
"""

from __future__ import annotations

import re
from collections.abc import Mapping

from benchmarks.harness import ROOT, Figure

DOCS = ROOT / "docs"
RESULTS, TABLES = DOCS / "benchmarks.md", DOCS / "benchmark-tables.md"
README = ROOT / "README.md"
HEADER = "| | measured | paper or peer | target | |\n|---|---|---|---|---|"
MISSED = "**missed**"

_ANCHOR = re.compile(r'^<a id="(\w+\.\w+)"></a>$', re.MULTILINE)
_TASK = re.compile(r"^## (.+)$", re.MULTILINE)
_LINK = re.compile(r"benchmark-tables\.md#(\w+\.\w+)")
_MISSES = re.compile(r"^Missed targets: .*$", re.MULTILINE)
_QUOTE = re.compile(
    rf'^(\| [^|]+ \|).*(\| \[table\]\((?:docs/)?{_LINK.pattern} "(.+)"\) \|)$',
    re.MULTILINE,
)


def row(figure: Figure) -> str:
    verdict = "" if figure.met is None else "met" if figure.met else MISSED
    cells = (figure.what, figure.measured, figure.beside, figure.target, verdict)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def read_tables() -> tuple[str, dict[str, str]]:
    """The appendix's introduction, and its sections by the names of their benchmarks."""
    head, *parts = _ANCHOR.split(_TASK.sub("", TABLES.read_text(encoding="utf-8")))
    return head.strip(), dict(zip(parts[::2], map(str.strip, parts[1::2]), strict=True))


def missing_rows(name: str, section: str) -> list[str]:
    """The rows that a page quotes from a benchmark, and that its new section lacks."""
    pages = "\n".join(page.read_text(encoding="utf-8") for page in (RESULTS, README))
    wanted = {what for *_, own, what in _QUOTE.findall(pages) if own == name}
    return sorted(wanted - _rows(section).keys())


def quoted(results: str, sections: Mapping[str, str]) -> str:
    """A page of results, with its figures and its misses as they stand in the tables."""

    def fill(match: re.Match[str]) -> str:
        start, end, name, what = match.groups()
        if not (cells := _rows(sections.get(name, "")).get(what)):
            raise LookupError(f"a page quotes {what!r}, which is no row of {name}")
        measured, beside, target, verdict = cells
        if verdict == MISSED:
            measured += f"; **misses** the target ({target})"
        return f"{start} {measured} | {beside} {end}"

    tasks = re.split(r"^(?=## )", _QUOTE.sub(fill, results), flags=re.MULTILINE)
    return "".join(_with_misses(task, sections) for task in tasks)


def _rows(section: str) -> dict[str, list[str]]:
    lines = (line for line in section.splitlines() if line.startswith("| "))
    return {what: cells for what, *cells in (line[2:-2].split(" | ") for line in lines)}


def _with_misses(task: str, sections: Mapping[str, str]) -> str:
    links = []
    for name in dict.fromkeys(_LINK.findall(_MISSES.sub("", task))):
        section = sections.get(name, "")
        missed, met = section.count(f"| {MISSED} |"), section.count("| met |")
        if missed:
            title = section.partition("\n")[0].removeprefix("### ")
            count = f"{missed} of {missed + met}"
            links.append(f"[{title}](benchmark-tables.md#{name}), {count}")
    return _MISSES.sub(f"Missed targets: {'; '.join(links) or 'none'}.", task)


def appendix(head: str, sections: Mapping[str, str], results: str) -> str:
    """The tables, under the tasks and in the order in which the results cite them."""
    _, *parts = _TASK.split(results)
    tasks = zip(parts[::2], map(_LINK.findall, parts[1::2]), strict=True)
    blocks, left = [head], dict(sections)
    for task, names in [*tasks, ("Not yet cited", list(sections))]:
        own = [f'<a id="{n}"></a>\n\n{left.pop(n)}' for n in names if n in left]
        blocks += [f"## {task}", *own] if own else []
    return "\n\n".join(blocks) + "\n"


def publish(measured: Mapping[str, str]) -> None:
    """Put new sections into the appendix, and their figures into the results."""
    head, sections = read_tables()
    sections |= {name: text.strip() for name, text in measured.items()}
    results = RESULTS.read_text(encoding="utf-8")
    TABLES.write_text(appendix(head, sections, results), encoding="utf-8")
    for page in (RESULTS, README):
        text = page.read_text(encoding="utf-8")
        page.write_text(quoted(text, sections), encoding="utf-8")
