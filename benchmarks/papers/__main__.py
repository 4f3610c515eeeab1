"""Run the papers' experiments and write docs/papers.md: python -m benchmarks.papers"""

import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and threads only slow them

from benchmarks.papers import adaptive_mlico, hybrid_horizon, hybrid_luenberger, obe_tuning, sode_tuning
from benchmarks.papers.experiment import ROOT
from benchmarks.papers.page import render

PAPERS = (obe_tuning, sode_tuning, hybrid_luenberger, hybrid_horizon, adaptive_mlico)


def main():
    sections = []
    for paper in PAPERS:
        start = time.process_time()
        sections.append(paper.section())
        print(f"{paper.__name__}: {time.process_time() - start:.0f} s of CPU", flush=True)
    (ROOT / "docs" / "papers.md").write_text(render(sections), encoding="utf-8")
    print("Wrote docs/papers.md")


if __name__ == "__main__":
    main()
