"""Pages, and what a browser makes of them."""

import csv
import time

import numpy as np
import pytest

import desim
from desim.core.io.report import Report
from desim.plots.page import Page
from surrogate.page.save import SavesPage
from tests.plots.browser import has_browser, printed, set_width, start_browser, visit
from tests.tracing.shops import use

STAY, RULE = "</script><img src=x onerror=alert(1)>", '=HYPERLINK("x"), 病院'


class Ward(desim.Model):
    beds: int = 2
    load: float = 1.0
    pace: float = 1.0
    rule: str = "fifo"

    def as_graph(self):
        return desim.Graph(["door", STAY], [("door", STAY)])


class Known(SavesPage):
    """A surrogate of an exponential stay, with 3% half-widths. It doubts high loads."""

    capabilities = frozenset({"sample"})
    report = Report("Held out", [{"statistic": STAY, "error": 0.01}])

    def __init__(self, roughness=0.0, half_width=0.03):
        self.roughness, self.half_width = roughness, half_width

    def estimate(self, models, statistics, **options):
        beds, load, pace, fifo = np.array(
            [(m.beds, np.sum(m.load), m.pace, m.rule == "fifo") for m in models]
        ).T
        mean = (5 + fifo) * np.exp(2 * load / beds) / pace
        mean *= 1 + self.roughness * np.sin(1000 * load)
        values = [mean * -np.log1p(-getattr(s, "q", 1 - 1 / np.e)) for s in statistics]
        return [
            desim.Estimate(v, *np.outer([-1, 1], v * self.half_width) + v)
            for v in values
        ]

    def doubts(self, models):
        return ["unlike" if np.mean(m.load) > 1.5 * m.beds else None for m in models]

    def needs_pilot(self, model):
        return False

    def _reported(self):
        return [desim.Mean(STAY)]


SMALL = desim.Space(Ward, beds=desim.Integer(1, 5), rule=desim.Choice(["fifo", RULE]))
LARGE = desim.Space(
    Ward, **SMALL.variables, load=desim.Real(0.5, 2), pace=desim.Real(0.5, 1.5)
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pages")


@pytest.fixture(scope="module")
def chromium(folder):
    if not has_browser():
        pytest.skip("needs chromium and chromedriver")
    pytest.importorskip("selenium")
    with start_browser(folder) as started:
        yield started


@pytest.fixture
def browser(chromium):
    yield chromium
    assert chromium.get_log("browser") == []  # an error, or a request that was blocked


@pytest.fixture(scope="module")
def small(folder):
    Known().save_page(folder / "small.html", SMALL, title=STAY)
    return (folder / "small.html").as_uri()


def press(browser, *keys):
    from selenium.webdriver import ActionChains, Keys

    ActionChains(browser).send_keys(*(getattr(Keys, k, k) for k in keys)).perform()


def text(browser, selector):
    return browser.find_element("css selector", selector).text


@pytest.mark.parametrize(("roughness", "steps"), [(0, 76), (0.02, 9)])
def test_its_numbers_are_the_surrogates(browser, folder, monkeypatch, roughness, steps):
    """Smooth answers are interpolated. Rough ones are listed, with fewer steps."""
    for name, size in (("MOST_CENTRES", 700), ("CHECKED", 700), ("MOST_LISTED", 2000)):
        monkeypatch.setattr(f"surrogate.page.approximation.{name}", size)
    net, path = Known(roughness), folder / f"{steps}.html"
    net.save_page(path, LARGE)
    browser.get(path.as_uri())
    assert browser.execute_script("return data.controls[2].values.length") == steps
    seen = visit(browser, 60, np.random.default_rng(1))
    for each in seen:
        model = Ward(**dict(zip(LARGE.variables, each["values"], strict=True)))
        assert (each["answers"] is None) == bool(net.doubts([model])[0])
        if each["answers"]:
            asked = [desim.Mean(STAY), desim.Quantile(STAY, 0.95)]
            mean, tail = (found[0] for found in net.estimate([model], asked))
            assert printed(each["shown"][0]) == pytest.approx(
                [mean.value, mean.low, mean.high], abs=mean.half_width / 10
            )
            last = each["answers"][0]["quantiles"][-1]
            assert last == pytest.approx(tail.value, abs=tail.half_width / 10)
    assert 0 < sum(each["answers"] is None for each in seen) < 20


def test_a_study_by_keyboard_alone(browser, small, folder):
    browser.get(small)
    assert text(browser, ".value") == "11.69"  # 6 exp(2 / 3), for the middle 3 beds
    press(browser, "TAB", "TAB", "TAB", "TAB", "ENTER")  # the box, slider, list and pin
    browser.find_element("id", "control-0").send_keys("")
    press(browser, "ARROW_RIGHT", "TAB", "ARROW_DOWN")
    assert text(browser, ".value") == "8.24"  # 5 exp(2 / 4)
    assert text(browser, "#scenarios tr") == "beds 4 3"

    press(browser, *["TAB"] * 4, "@me", "TAB", "TAB", "ENTER")  # rename, and download
    for _ in range(600):
        if (path := folder / "scenarios.csv").exists() and path.stat().st_size:
            break
        time.sleep(0.05)
    header, now, pinned = csv.reader(path.read_text("utf-8-sig").splitlines())
    assert header[:5] == ["scenario", "beds", "rule", STAY, f"{STAY} low"]
    assert now[:3] == ["Now", "4", f"'{RULE}"] and pinned[:3] == ["'@me", "3", "fifo"]
    assert float(pinned[3]) == pytest.approx(6 * np.exp(2 / 3))


def test_outside_the_range_there_is_a_warning_and_no_number(browser, small):
    browser.get(small)
    assert text(browser, "#outside") == ""
    press(browser, "TAB", "9", "ENTER")
    assert "Outside the trained range. beds must be" in text(browser, "#outside")
    assert text(browser, ".value") == "no answer"
    browser.find_element("id", "reset").click()
    assert text(browser, "#outside") == "" and text(browser, ".value") == "11.69"


def test_names_stay_text_and_the_page_fits_a_phone(browser, small):
    set_width(browser, 360)
    browser.get(small)
    browser.execute_script("pin(); pin(); pin()")
    assert browser.title == text(browser, "h1") == text(browser, "h3") == STAY
    assert STAY[:15] in text(browser, "svg") and not browser.find_elements(
        "tag name", "img"
    )
    assert browser.execute_script("return document.documentElement.scrollWidth") == 360


def test_the_page_of_a_trace(browser, folder):
    import simpy

    with desim.trace() as traced:
        env = simpy.Environment()
        rooms = {STAY: simpy.Resource(env)}
        env.process(use(env, rooms[STAY], 2))
        env.run(until=8)
    traced.save_report(folder / "trace.html", title=STAY)
    browser.get((folder / "trace.html").as_uri())
    assert text(browser, "h1") == text(browser, "td") == STAY
    assert len(browser.find_elements("tag name", "svg")) == 2
    assert not browser.find_elements("css selector", "script, img")


@pytest.mark.parametrize(
    ("net", "variables", "said"),
    [
        (Known(0.02), {"load": desim.Real(0, 0.2, size=12)}, "tenth of its half-width"),
        (
            Known(),
            {"load": desim.Permutation([1, 2])},
            "no control for the permutation",
        ),
        (Known(), {"load": desim.Real(0, 1, size=41)}, "at most 40 controls"),
        (Known(), {"load": desim.Real(4, 5)}, "every design of the page is outside"),
        (Known(half_width=np.inf), SMALL.variables, "intervals are unbounded"),
    ],
)
def test_what_a_page_cannot_hold_is_refused(
    tmp_path, monkeypatch, net, variables, said
):
    for name in ("MOST_CENTRES", "CHECKED"):
        monkeypatch.setattr(f"surrogate.page.approximation.{name}", 500)
    with pytest.raises((desim.Unsupported, ValueError), match=said):
        net.save_page(tmp_path / "page.html", desim.Space(Ward, variables))
    assert not any(tmp_path.iterdir())


def test_data_cannot_end_a_pages_script():
    page = Page("").program(markup="", style="", script="1", data={STAY: "<!--"}).html()
    assert page.count("</script>") == 2 and "<!--" not in page
