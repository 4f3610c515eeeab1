"""The page of many runs."""

import numpy as np
import pandas as pd
import pytest

from fho.report.overview import plate
from fho.workflows.estimate import estimate_many
from tests.report.test_pages import MARKUP, opened
from tests.runs.test_many import T, with_keys


def test_wells_are_laid_out_as_their_plate():
    assert plate(["B02", "C2", "b4"]) == (["B", "C"], [2, 3, 4], [(0, 0), (1, 0), (0, 2)])
    assert plate([*(f"A{k}" for k in range(1, 7)), "T° 600"])[2][-1] == (1, 0)
    for names in (["M1", "M3"], ["1", "2"], ["A1", "A01"], ["A1", "B1", "blank"], ["F2024", "F4"]):
        assert plate(names) is None


def test_the_overview_places_colours_and_links_each_run(browser, tmp_path):
    rates = {"A1": 0.1, "A2": 0.2, "A3": 0.3, "B1": 0.4, "B3": 0.25, MARKUP: 0.15}
    table = pd.DataFrame({"t": T, "B2": [1, "OVRFLW", *T[2:]]} | {x: 0.1 * np.exp(mu * T) for x, mu in rates.items()})
    estimate_many(with_keys("{run}"), table).save(tmp_path)
    assert sum(path.stat().st_size > 10**6 for path in tmp_path.rglob("*")) == 1
    with opened(browser, tmp_path) as page:
        tiles = {tile.locator("b").inner_text(): tile for tile in page.locator(".run").all()}
        assert tiles.keys() == {*rates, "B2"}
        a1, a2, b1 = (tiles[name].bounding_box() for name in ("A1", "A2", "B1"))
        assert a1["y"] == a2["y"] < b1["y"] and a1["x"] == b1["x"] < a2["x"]

        def colour(name):
            return tiles[name].locator(".strip").evaluate("strip => strip.style.background")

        def rise(name):
            return tiles[name].locator(".estimate").evaluate("line => line.getBBox().height")

        assert (colour("A1"), colour("B1"), colour("B2")) == ("rgb(68, 1, 84)", "rgb(253, 231, 37)", "")
        assert rise("A2") / rise("B1") == pytest.approx(np.expm1(1.2) / np.expm1(2.4), rel=0.02)
        page.check("#log")
        assert rise("A2") / rise("B1") == pytest.approx(0.5, rel=0.02)
        page.select_option("#colour", "X")
        assert tiles["B1"].locator(".value").inner_text() == "0.1"
        assert "OVRFLW" in tiles["B2"].get_attribute("title") and tiles["B2"].get_attribute("href") is None
        link = tiles[MARKUP].evaluate("tile => decodeURIComponent(tile.getAttribute('href'))")
    with opened(browser, (tmp_path / link).parent, beside=[tmp_path / "plotly.min.js"]) as page:
        assert MARKUP in page.locator("header").inner_text()
