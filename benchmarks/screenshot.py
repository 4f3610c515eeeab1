"""The README's picture, from the simulated yeast example: python -m benchmarks.screenshot

It needs Playwright, and Chromium on PATH.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import fho
from benchmarks.common import ROOT

WIDTH = 1200
DRAWN = "[...document.querySelectorAll('.plot')].every(plot => plot.querySelector('.xtick'))"


def photograph(report, picture):
    """The page from its top to the end of the states."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        sys.exit("Chromium is not on PATH.")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": WIDTH, "height": 1000})
        page.goto(report.as_uri())
        page.wait_for_function(DRAWN, timeout=120_000)
        states = page.locator("#states").bounding_box()
        page.screenshot(
            path=picture, clip={"x": 0, "y": 0, "width": WIDTH, "height": states["y"] + states["height"] + 18}
        )


def main():
    result = fho.estimate(ROOT / "formulations" / "yeast.toml", ROOT / "data" / "yeast", hold_out="X")
    picture = ROOT / "docs" / "report.png"
    with tempfile.TemporaryDirectory() as folder:
        photograph(Path(result.save(folder)) / "report.html", picture)
    print(f"Wrote {picture.relative_to(ROOT)}, {picture.stat().st_size / 1e3:.0f} kB.")


if __name__ == "__main__":
    main()
