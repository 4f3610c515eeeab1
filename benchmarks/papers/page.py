"""docs/papers.md. Each verdict is computed from the run, so a difference that nobody has explained is marked so."""

from collections import Counter
from textwrap import dedent, fill
from typing import NamedTuple

VERDICTS = ("agrees", "explained", "unexplained")
INTRODUCTION = """
    `python -m benchmarks.papers` writes this page, in a few minutes. It simulates each paper's experiments from the
    files in `formulations/`, and estimates them on-line through `fho.estimate`. All the data are simulated and all
    noise is seeded. Edit `benchmarks/papers/`, not the page.

    Where a paper shows only a plot, its column holds what the authors conclude from that plot. A result *agrees* if it
    passes the test that is stated with it. Otherwise it *differs*, with the reason, or is marked **unexplained**.
"""


class Finding(NamedTuple):
    what: str
    paper: str
    ours: str
    agrees: bool
    reason: str = ""  # why it differs, if it does

    @property
    def verdict(self):
        return "agrees" if self.agrees else "explained" if self.reason else "unexplained"


class Section(NamedTuple):
    heading: str
    authors: str
    title: str
    setting: str
    findings: list[Finding]
    details: tuple[str, ...] = ()  # paragraphs and tables


def prose(text):
    paragraphs = dedent(text).strip().split("\n\n")
    return "\n\n".join(fill(" ".join(part.split()), 120, break_on_hyphens=False) for part in paragraphs)


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def listed(values, form=".3g"):
    return " / ".join(format(value, form) for value in values)


def _findings(findings):
    words = {"agrees": "agrees", "explained": "differs: {}", "unexplained": "**unexplained**"}
    rows = [(x.what, x.paper, x.ours, words[x.verdict].format(x.reason)) for x in findings]
    return table(("Result", "Paper", "fho", "Verdict"), rows)


def render(sections):
    counts = [Counter(finding.verdict for finding in section.findings) for section in sections]
    overview = [(s.heading, s.authors, *(n[v] for v in VERDICTS)) for s, n in zip(sections, counts, strict=True)]
    parts = ["# The papers, reproduced", prose(INTRODUCTION)]
    parts.append(table(("Subject", "Authors", "Agree", "Differ, explained", "Unexplained"), overview))
    for s in sections:
        parts += [f"## {s.heading}", prose(f'{s.authors}, "{s.title}".'), prose(s.setting), _findings(s.findings)]
        parts += [part if part.startswith("|") else prose(part) for part in s.details]
    return "\n\n".join(parts) + "\n"
