import textwrap

import pytest

import desim
from tests.wrapping.folders import SIM, WASH, once, write


def test_the_numbers_that_a_script_leaves_are_outputs_without_any_station(tmp_path):
    text = """
        import time, types
        import numpy as np, pandas as pd
        began = time.perf_counter()
        LIMIT, title = 9, "shop"
        class Book:
            sold = 0
        class Visit:
            def __init__(self, wait): self.wait, self.who = wait, "a"
        Book.sold += LIMIT
        visits = [Visit(1), Visit(None), Visit(3)]
        stats = {"lost": 2 * LIMIT, "times": [np.array([0.5]), np.array([1.5])]}
        table = pd.DataFrame({"who": ["a", "b"], "paid": [4, 5]})
        took = time.perf_counter() - began
    """
    assert once(desim.wrap(write(tmp_path, text))) == {
        "Book.sold": 9,
        "visits.wait": [1, 3],
        "stats.lost": 18,
        "stats.times": [0.5, 1.5],
        "table.paid": [4, 5],
    }


def test_the_variables_of_the_function_that_ran_the_model_are_outputs(tmp_path):
    found = once(desim.wrap(write(tmp_path, WASH + "print(wash(1))")))
    assert found["wash.waits"] == found["bay.waits"] == [0, 2, 4, 6]
    assert found["wash.mean_wait"] == found["bay.wait"] == 3
    assert "wash.bays" not in found


def test_an_expression_reads_the_scripts_variables_and_survives_changes(tmp_path):
    model = desim.wrap(write(tmp_path, WASH + "PRICE = 5; paid = PRICE * wash(1)"))
    outputs = {
        "late": "sum(w > 1 for w in waits) + bay.capacity",
        "all": "np.sort(waits)",
    }
    model = desim.observe(model, outputs=outputs)
    found = once(desim.observe(model, paths=False).replace({"bay.capacity": 2}))
    assert (found["late"], found["all"], found["paid"]) == (4, [0, 0, 2, 2], 5)
    assert "bay.waits" not in found
    with pytest.raises(ValueError, match=r"'late' is '1 \+'"):
        desim.observe(model, outputs={"late": "1 +"})
    with pytest.raises(
        desim.SimulationError, match=r"output 'x'.*'wiats' is not defined"
    ):
        once(desim.observe(model, outputs={"x": "wiats"}))


def test_each_environment_has_its_own_figures_and_none_is_picked(tmp_path):
    model = desim.wrap(write(tmp_path, WASH + "wash(1), wash(2)"))
    found = once(model)
    waits = [found[f"{run}.bay.wait"] for run in ("run1", "run2", "all_runs")]
    assert waits == [3, 1, 2]
    assert (found["wash[0].mean_wait"], found["wash[1].mean_wait"]) == (3, 1)
    with pytest.raises(ValueError, match=r"did you mean 'run.\.bay\.wait'"):
        SIM.estimate(model, "bay.wait", n=2)


def test_a_function_that_prints_the_results_gives_its_variables(tmp_path):
    text = f"""{WASH}
def report(mean_wait):
    minutes = 60 * mean_wait
    print(minutes)
class Book:
    def total(self):
        print(3)
report(total := wash(1))
Book().total()
"""
    found = once(desim.wrap(write(tmp_path, text)))
    assert (found["report.minutes"], found["total"]) == (180, 3)


def test_lists_under_numbers_keep_their_keys_and_are_not_taken_for_rows(tmp_path):
    text = (
        "waits = {1: [5, 6], 2: [7, 8]}; days = [[1], [2, 3]]; rows = [[1, 2], [3, 4]]"
    )
    found = once(desim.wrap(write(tmp_path, text)))
    assert found == {
        "waits[1]": [5, 6],
        "waits[2]": [7, 8],
        "rows.0": [1, 3],
        "rows.1": [2, 4],
    }


def test_a_number_that_is_only_printed_is_an_output_under_its_caption(tmp_path):
    text = """
        import time
        began, SIZES = time.time(), [1, 2]
        print("Largest:", max(SIZES))
        first = wash(1)
        print("Twice the wait: %.1f, or %d%%" % (2 * first, 100))
        print("Mean wait (min): " + str(first + 1), f"took {time.time() - began}")
        print("{} at most".format(max(first, 7)))
        for bays in SIZES:
            print(f"Bays {bays}, wait {wash(bays):.1f}")
    """
    found = once(desim.wrap(write(tmp_path, WASH + textwrap.dedent(text))))
    assert {k[8:]: v for k, v in found.items() if k.startswith("printed.")} == {
        "twice_the_wait": 6,
        "mean_wait_min": 4,
        "max_first_7": 7,
        **{"bays[0]": 1, "bays[1]": 2, "bays[:]": [1, 2]},
        **{"wait[0]": 3, "wait[1]": 1, "wait[:]": [3, 1]},
    }


def test_a_cell_of_a_summary_table_is_named_by_its_column_and_row(tmp_path):
    text = "import pandas as pd\nsummary = pd.DataFrame({'wait': [1, 2, 6]}).describe()"
    found = once(desim.wrap(write(tmp_path, text)))
    assert (found["summary.wait.mean"], found["summary.wait.max"]) == (3, 6)


def test_the_counts_of_a_skipped_histogram_are_real(tmp_path):
    main = """
import matplotlib.pyplot as plt
counts, edges, bars = plt.hist([0, 1, 1, 4], bins=2, color="red")
bars[0].set_color("blue")
peak = int(max(counts))
"""
    found = once(desim.wrap(write(tmp_path, main)))
    assert (found["peak"], found["edges"]) == (3, [0, 2, 4])


def test_lists_in_a_tables_cells_are_a_path_and_imported_constants_no_outputs(tmp_path):
    main = """
import pandas as pd
from knobs import *
table = pd.DataFrame({"waits": [[1, LONG], [3]]})
"""
    found = once(desim.wrap(write(tmp_path, main, knobs="LONG = 9")))
    assert found == {"table.waits": [1, 9, 3]}
