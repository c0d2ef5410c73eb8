"""Chromium, for the tests and the benchmark of pages."""

import os
import shutil

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync
    --disable-background-networking --disable-component-update""".split()  # noqa: SIM905

# Moves the controls to each of a list of steps. Gives what is shown, and how long it took.
VISIT = """
return arguments[0].map((steps) => {
  steps.forEach((step, j) => controls[j].set(step));
  const began = performance.now();
  update();
  document.body.getBoundingClientRect();
  const milliseconds = performance.now() - began;
  const texts = [...document.querySelectorAll("#scenarios tr")].map((row) => row.cells[1]);
  const shown = texts.slice(steps.length).map((cell) => cell.innerText);
  return { values: current.values, answers: current.answers, shown, milliseconds };
});
"""


def has_browser():
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


def start_browser(downloads):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS + ["--no-sandbox"] * as_root:
        options.add_argument(flag)
    options.add_experimental_option(
        "prefs", {"download.default_directory": str(downloads)}
    )
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    )


def set_width(browser, pixels):
    """Give the page this much room. A window cannot be as narrow as a phone."""
    screen = {
        "width": pixels,
        "height": 800,
        "deviceScaleFactor": 1,
        "mobile": pixels < 600,
    }
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)


def visit(browser, count, rng):
    """What a surrogate's page shows at some random settings."""
    steps = browser.execute_script("return data.controls.map((c) => c.values.length)")
    return browser.execute_script(
        VISIT, rng.integers(steps, size=(count, len(steps))).tolist()
    )


def printed(text):
    """The value and both ends in a cell of the scenarios' table."""
    return [float(each) for each in text.replace(",", "").replace(" to ", " ").split()]
