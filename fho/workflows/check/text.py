"""A check as plain text, with what needs attention last, where a terminal leaves it in view."""

import math
import re
import shlex
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from fho.workflows.check.candidates import FLOOR, RELATIVE_SD, SAMPLES
from fho.workflows.check.findings import Ambiguity, Facts

WIDTH = 110
PASTE = "      --set "  # such a line is never broken


@dataclass(frozen=True, repr=False)
class Check(Facts):
    """Print it for the text of `fho check`."""

    def __repr__(self) -> str:
        return describe(self)


def describe(check: Facts) -> str:
    counts = ", ".join(f"{name}: {count:,}" for name, count in check.samples.items())
    sections: dict[str, Iterable[str]] = {
        "Files": [*check.files, *([f"Samples for the estimator: {counts}."] if counts else [])],
        "Balances": check.balances,
        "Invariants": [*check.invariants, check.notes["invariants"]],
        "Methods": _methods(check),
        "Model diagnostics (idaes-pse)": [*check.diagnostics, *check.hazards],
        "Unknowns": [check.notes["unknowns"], *_table(check)],
        "What the samples cannot tell apart": _ambiguities(check),
        "What would help most": _advice(check),
        "Warnings": check.warnings,
        "What would make the model fit": _repairs(check),
        "Problems": check.problems or ["None found."],
    }
    blocks = [check.title]
    for heading, lines in sections.items():
        if wrapped := [_wrapped(line) for line in lines]:
            blocks.append("\n".join([heading, *wrapped]))
    return "\n\n".join(blocks)


def _wrapped(line: str) -> str:
    if line.startswith(PASTE):
        return line
    return textwrap.fill(
        line, WIDTH, initial_indent="  ", subsequent_indent=" " * 6, break_long_words=False, break_on_hyphens=False
    )


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _number(value: float | None) -> str:
    return "none" if value is None else "unlimited" if math.isinf(value) else f"{value:.3g}"


def _methods(check: Facts) -> Iterator[str]:
    yield f"These apply: {', '.join(check.methods)}." if check.methods else "None applies."
    alike: dict[str, list[str]] = {}
    for method, reason in check.refused.items():
        alike.setdefault(reason.replace(f"{method} ", "it ", 1), []).append(method)
    for reason, methods in alike.items():
        yield f"Not {', '.join(methods)}: {reason}"


def _table(check: Facts) -> list[str]:
    if not check.unknowns:
        return []
    rows = [("", "value", "sd from samples", "prior sd", "sd from both", "")]
    for name, x in check.unknowns.items():
        leaning = x.prior_sd is not None and x.prior_sd < x.sample_sd
        remark = "undetermined" if math.isinf(x.sd) else "mostly its prior" * leaning
        rows.append((name, f"{x.value:.4g}", _number(x.sample_sd), _number(x.prior_sd), _number(x.sd), remark))
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), remark]).rstrip()
        for name, *cells, remark in rows
    ]


def _ambiguities(check: Facts) -> list[str]:
    if check.unknowns and not check.ambiguities:
        return ["Nothing, to first order: the samples alone fix every unknown."]
    return [" ".join(_sentences(check, ambiguity)) for ambiguity in check.ambiguities]


def _sentences(check: Facts, group: Ambiguity) -> Iterator[str]:
    names, alone = _listed(group.unknowns), len(group.unknowns) == 1
    if alone:
        x = check.unknowns[names]
        yield f"{names}: no sample depends on it." if group.exact else (
            f"{names}: the samples hardly fix it ({x.value:.3g} ± {x.sample_sd:.3g})."
        )  # fmt: skip
    else:
        yield f"{names}: {'other values fit exactly as well' if group.exact else 'the samples hardly separate them'}."
    if group.combinations:
        fixed = _listed([f"{c.formula} = {c.value:.4g} ± {c.sd:.2g}" for c in group.combinations])
        yield f"{'The samples' if group.combinations[0].everywhere else 'Near these values they'} fix {fixed}."
    if group.priors and group.settled:
        whose = "its prior" if alone else f"the prior{'s' * (len(group.priors) > 1)} of {_listed(group.priors)}"
        verb = "fix" if len(group.priors) > 1 else "fixes"
        rest = "it" if alone else "the rest" if group.combinations else "them"
        yield f"Only {whose} {verb} {rest}." if group.exact else f"The estimate leans on {whose}."
    if group.remedy:
        sampled = check.samples.get(group.remedy)
        yield f"{'More samples of' if sampled else 'Measuring'} {group.remedy} would help most."
    elif group.exact:
        yield "No measurement of a species or gas would help in this run."
    else:
        yield "A few more samples spread over the run would not help much."
    if not group.priors or not group.settled:
        wide = not group.exact and any(check.unknowns[name].prior_sd for name in group.unknowns)
        whom, sd = "it" if alone else "one of them", "a narrower sd" if wide else "an sd"
        yield f"{'Or give' if group.remedy else 'Give'} {whom} a known value or {sd}."


def _advice(check: Facts) -> Iterator[str]:
    for advice in check.advice:
        gains = [f"{name} from {_number(check.unknowns[name].sd)} to {sd:.3g}" for name, sd in advice.sds.items()]
        action = f"Measure {advice.measurement}" if advice.new else f"Sample {advice.measurement} more"
        yield f"{action}: it takes the sd of {_listed(gains[:3])}."
    if check.advice:
        yield (
            f"(Each as {SAMPLES} samples spread over the run. A new assay is taken to have an sd of "
            f"{100 * RELATIVE_SD:g} % of its value and {100 * FLOOR:g} % of its peak.)"
        )
    elif check.unknowns:
        yield f"{SAMPLES} more samples of any one species or gas would narrow no sd by as much as a fifth."


def _repairs(check: Facts) -> Iterator[str]:
    for k, repair in enumerate(check.repairs or ()):
        lead = "" if not k else "Then also: " if len(repair.settings) > 1 else "Or: "
        outcome = "the model then fits" if repair.fits else "some misfit remains"
        yield f"{lead}{repair.meaning}. The log-likelihood rises by {repair.gain:,.0f}, and {outcome}."
        yield PASTE + " --set ".join(map(_quoted, repair.settings))
    if check.repairs == ():
        yield "No drift, lag, bias, noise or further unknown helps much. Check the reactions, the feeds and the units."


def _quoted(setting: str) -> str:
    """For a shell. Double quotes serve on Windows too, so they are taken wherever they are enough."""
    if re.fullmatch(r"[\w.=+-]+", setting):
        return setting
    return f'"{setting}"' if re.fullmatch(r"[\w.=+{},-]+", setting) else shlex.quote(setting)
