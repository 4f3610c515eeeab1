"""The reports in a real browser."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import fho

MONOD = Path(__file__).parents[2] / "formulations" / "monod.toml"
MARKUP = '</script><img src=x onerror="window.ran=1"><b>$a$ &amp; %{y} {{7*7}}<!--'
MARKED_UP = {
    "name": MARKUP,
    "species": {"X": {"unit": MARKUP}},
    "measurements": {MARKUP: {"column": "X", "expression": "2 * X", "sd": 0.1}},
}


@contextmanager
def opened(browser, folder, beside=()):
    """The page with its plots drawn. It must log no fault and ask for nothing but itself and those `beside`."""
    page, faults, requests = browser.new_page(offline=True), [], []
    page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    url = (folder / "report.html").as_uri()
    page.goto(url)
    page.wait_for_function("[...document.querySelectorAll('.plot')].every(plot => plot.querySelector('.xtick'))")
    yield page
    assert page.evaluate("window.ran") is None
    assert page.locator("img").count() == 0
    page.close()
    assert faults == []
    assert requests == [url, *(path.as_uri() for path in beside)]


def test_a_failed_estimate_says_so_first_and_shows_markup_as_text(browser, tmp_path):
    formulation = fho.load_formulation(MONOD, MARKED_UP)
    result = fho.estimate(formulation, fho.simulate(formulation).run, "asymptotic", online=True, hold_out=MARKUP)
    unknown = {"mu_max": {"value": 1.0, "sd": None, "lower": None, "upper": None}}
    replace(
        result,
        run=MARKUP,
        summary=result.summary | {"converged": False, "warnings": [MARKUP], "parameters": unknown},
        states=result.states.assign(X_sd=[np.inf, np.nan, *[0.1] * 19], waiting=result.states["t"] < 1),
        samples=result.samples.assign(outlier=result.samples.index == 4),
        correlation=pd.DataFrame([[1, -0.75], [-0.75, 1]], ["S", "X"], ["S", "X"]),
    ).save(tmp_path)
    with opened(browser, tmp_path) as page:
        assert page.inner_text("h1") == page.inner_text("#warnings li") == MARKUP
        assert page.locator("#failure").bounding_box()["y"] < page.locator("#states").bounding_box()["y"]
        assert page.locator("#states .ytitle").all_text_contents() == ["S (g/L)", f"X ({MARKUP})", MARKUP]
        assert {"held-out sample", "outlier", "undetermined"} <= set(page.locator(".key li").all_inner_texts())
        assert page.locator("#states figure").nth(1).locator(".shapelayer path").count() == 2
        assert "undetermined" in page.inner_text("#parameters tr:has-text('mu_max')")
        assert page.locator("#parameters .heatmap-label").all_text_contents() == ["-0.75"]


def test_a_comparison_overlays_the_methods_and_lets_one_be_hidden(browser, tmp_path):
    formulation = fho.load_formulation(MONOD, MARKED_UP)
    study = fho.compare(formulation, methods="asymptotic", hold_out=MARKUP, replicates=13)
    replace(study, skipped={"hybrid": MARKUP}).save(tmp_path)
    with opened(browser, tmp_path) as page:
        first = page.locator("#trajectories figure").first
        assert first.locator(".ytitle").text_content() == f"X ({MARKUP})"
        assert page.inner_text("#skipped td") == MARKUP
        assert page.locator("#spread path.box").count() == 4
        assert first.locator(".scatterlayer .trace").count() == 2
        page.uncheck("[data-trace=asymptotic]")
        assert first.locator(".scatterlayer .trace").count() == 1
