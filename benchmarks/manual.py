"""The manual's two pages of figures: the tables, and the results that quote them.

A row of results ends in a link to a table, whose title names a row of that table:

    | Error of the mean | 0.67% | 2.67% | [table](benchmark-tables.md#gmm.means "all") |

Its two middle cells are copied from there, so no figure is typed twice. The README's
rows are filled in the same way.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from benchmarks.harness import Figure

DOCS = Path(__file__).parents[1] / "docs"
RESULTS, TABLES = DOCS / "benchmarks.md", DOCS / "benchmark-tables.md"
README = DOCS.parent / "README.md"
HEADER = "| | measured | paper or peer | target | |\n|---|---|---|---|---|"
MISSED = "**missed**"

_ANCHOR = re.compile(r'^<a id="(\w+\.\w+)"></a>$', re.MULTILINE)
_TASK = re.compile(r"^## (.+)$", re.MULTILINE)
_LINK = re.compile(r"benchmark-tables\.md#(\w+\.\w+)")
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


def quoted(results: str, sections: Mapping[str, str]) -> str:
    """A page of results, with each row's figures as they stand in its table."""

    def fill(match: re.Match[str]) -> str:
        start, end, name, what = match.groups()
        for line in sections.get(name, "").splitlines():
            if line.startswith(f"| {what} |"):
                _, measured, beside, target, verdict = line[2:-2].split(" | ")
                if verdict == MISSED:
                    measured += f"; **misses** the target ({target})"
                return f"{start} {measured} | {beside} {end}"
        raise LookupError(f"a page quotes {what!r}, which is no row of {name}")

    return _QUOTE.sub(fill, results)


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
