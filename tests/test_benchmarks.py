"""The benchmarks' runner, and the pages that it fills."""

import pytest

from benchmarks import manual, running
from benchmarks.harness import Figure, Skip, benchmark

RESULT = '| Error | {} | {} | [table](benchmark-tables.md#gmm.means "all") |'
FIGURES = [
    Figure("all small", "1%", "≤ 2%", True),
    Figure("all", "3%", "≤ 2%", False, "4%"),
]
TABLES = {"gmm.means": "\n".join(["### Means", *map(manual.row, FIGURES)])}


def test_the_results_quote_the_tables_and_cite_each():
    results = manual.RESULTS.read_text(encoding="utf-8")
    head, sections = manual.read_tables()
    for page in (results, manual.README.read_text(encoding="utf-8")):
        assert manual.quoted(page, sections) == page
    assert "Not yet cited" not in manual.appendix(head, sections, results)


def test_each_benchmark_has_a_table():
    assert running.find().keys() == manual.read_tables()[1].keys()


def test_a_result_takes_its_figures_from_its_table():
    assert manual.quoted(RESULT.format("old", ""), TABLES) == RESULT.format(
        "3%; **misses** the target (≤ 2%)", "4%"
    )
    with pytest.raises(LookupError, match="'all', which is no row of gmm"):
        manual.quoted(RESULT, {})


def test_a_task_lists_the_misses_of_its_own_tables():
    page = "## A\n[x](benchmark-tables.md#gmm.means)\nMissed targets: {}.\n"
    page += "## B\nMissed targets: {}.\n"
    assert manual.quoted(page.format("none", "old"), TABLES) == page.format(
        "[Means](benchmark-tables.md#gmm.means), 1 of 2", "none"
    )


def test_a_benchmark_that_goes_wrong_keeps_its_old_table_and_spares_the_others(
    tmp_path, monkeypatch
):
    def raises(error):
        def run(quick):
            yield Figure("all", "9%")
            raise error

        return benchmark("Raises")(run)

    def gives(what, **options):
        return benchmark("Gives", **options)(lambda quick: [Figure(what, "2%")])

    chosen = {
        "a.fails": raises(ValueError("a fault")),
        "a.no_data": raises(Skip("no log")),
        "a.no_peer": gives("all", needs=["no_such_peer"]),
        "a.renamed": gives("every"),
        "a.works": gives("all"),
        "b.crashes": gives("all"),
    }

    def in_this_process(names, quick, at_once):
        for name in set(names) - {"b.crashes"}:
            running._measure(name, chosen[name], quick)
        return ""

    rows = [RESULT.replace("gmm.means", name) + "\n" for name in chosen]
    old = manual.row(Figure("all", "1%"))
    for name, text in {
        "RESULTS": "## Task\n" + "".join(row.format("1%", "") for row in rows),
        "TABLES": "".join(f'<a id="{name}"></a>\n{old}\n' for name in chosen),
        "README": "",
    }.items():
        monkeypatch.setattr(manual, name, tmp_path / name)
        (tmp_path / name).write_text(text, encoding="utf-8")
    monkeypatch.setattr(running, "BUILD", tmp_path)
    monkeypatch.setattr(running, "_in_a_process", in_this_process)

    outcomes = running.run(chosen, quick=False, publish=True, resume=False, jobs=1)

    assert list(outcomes.values()) == [
        "failed: ValueError('a fault')",
        "was skipped: no log",
        "was skipped: no_such_peer is not installed",
        "failed: it lacks the rows ['all'], which a page quotes",
        "was measured",
        "failed: its process ended early",
    ]
    shown = manual.RESULTS.read_text(encoding="utf-8").splitlines()[1:]
    assert [row.split(" | ")[1] for row in shown] == [*["1%"] * 4, "2%", "1%"]
