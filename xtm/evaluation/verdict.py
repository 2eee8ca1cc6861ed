"""The findings in plain sentences: what can be trusted, what cannot, and what to try."""

import textwrap
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from xtm.evaluation.basis import Basis
from xtm.evaluation.chance import Finding, Standing
from xtm.evaluation.change import FORCED, TRENDS
from xtm.model.model import Model
from xtm.notices import counted, option, phrase

_INCONCLUSIVE = 3.0  # a range this many times the negligible size gives a test no power
_FEWEST_FIELDS, _FAR_OFF = 5, 1.25
_OTHER_FIELDS = 5.0  # in sd: an error of the means that makes all else moot
_ALWAYS = ("leading patterns", "far correlations", "skewness", "return levels")
_OF_RUNS = ("memory", "multi-step maxima", "spells", TRENDS)
_UNJUDGED = "Too few fields, or cells that vary independently, to judge these"
JOINT_CHECKS = ("links within cells", "links of area means", "compound extremes", "seasonal links")


class Verdict(str):
    """Text that a notebook shows as such, not as one quoted line."""

    __slots__ = ()

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))


def standings(found: list[Finding]) -> dict[str, Standing]:
    """The worst standing within each check."""
    worst: dict[str, Standing] = {}
    for finding in found:
        check = finding.measure.check
        worst[check] = max(worst.get(check, Standing.RIGHT), Standing(finding.standing.max()))
    return worst


def verdict(found: list[Finding], model: Model, basis: Basis) -> Verdict:
    return Verdict(_wrapped([basis.in_words, *_sentences(found, model, basis, _always(model))]))


def joint_verdict(
    joint: list[Finding] | None, each: Mapping[str, tuple[list[Finding], Model]], basis: Basis
) -> Verdict:
    """`joint` is None for a single quantity, and empty if the fields are too few."""
    parts, first = [_wrapped([basis.in_words])], next(iter(each.values()))[1]
    sections = {
        f"{name} alone": _sentences(*own, basis, _always(own[1])) for name, own in each.items()
    }
    if joint is not None:
        lines = _sentences(joint, first, basis, ()) or ["Too few fields, so it cannot be judged."]
        sections = {"Joint behaviour": lines, **sections}
    parts += [f"{title}:\n{_wrapped(lines, '  ')}" for title, lines in sections.items()]
    return Verdict("\n".join(parts))


def with_remarks(text: Verdict, remarks: list[str | None]) -> Verdict:
    return Verdict("\n".join([text, *(_wrapped([line]) for line in remarks if line)]))


def with_own(text: Verdict, found: list[Finding], model: Model, basis: Basis) -> Verdict:
    """With a section on the user's statistics."""
    lines, training = [], counted(model.map.fields, "training field")
    for finding in found:
        name, standing = finding.measure.check, Standing(finding.standing.max())
        if standing is Standing.WRONG:
            lines.append(f"Do not trust {name}. {_fault(finding, standing)}")
        elif standing is Standing.ROUGH:
            excuse = f"An error of this size can come from having {training}."
            lines.append(f"Only roughly right: {name}. {_fault(finding, standing)} {excuse}")
        elif basis.fields < _FEWEST_FIELDS:
            lines.append(f"{name} cannot be judged from so few fields.")
        else:
            allowed = np.abs([finding.low, finding.high]).max()
            lines.append(f"No fault shows in {name}; an error under {allowed:.3g} could pass.")
    return Verdict(f"{text}\nYour statistics:\n{_wrapped(lines, '  ')}")


def _always(model: Model) -> tuple[str, ...]:
    forced = (FORCED,) * bool(model.climatology.design.center)
    return _ALWAYS if model.timeline is None else (*_ALWAYS, *_OF_RUNS, *forced)


def _sentences(
    found: list[Finding], model: Model, basis: Basis, always: tuple[str, ...]
) -> list[str]:
    """The checks `always` are mentioned even if they could not be made."""
    fields, in_sample = basis.fields, basis.in_sample
    worst, training = standings(found), model.map.fields
    of = {check: [f for f in found if f.measure.check == check] for check in worst}
    circular = [
        c for c in (FORCED, TRENDS) if basis.gave_forcing and worst.get(c) is Standing.RIGHT
    ]
    passed = [check for check in worst if not worst[check] and check not in circular]
    inconclusive = [
        c for c in passed if fields < _FEWEST_FIELDS or all(map(_is_inconclusive, of[c]))
    ]
    far_off = [c for c in passed if _is_far_off(of[c][0])]
    inconclusive = [c for c in inconclusive if c not in far_off]
    trusted = [_with_range(c, of[c]) for c in passed if c not in (*inconclusive, *far_off)]
    lines = []
    if worst.get("means") is Standing.WRONG and (gap := of["means"][0].value[0]) > _OTHER_FIELDS:
        fault = (
            f"Do not trust the means, nor anything else: they lie {gap:.3g} sd from these fields."
        )
        return [f"{fault} {_remedy('means', model, worst, in_sample)}"]
    if trusted:
        lines.append(f"Can be trusted, as far as these fields show: {_listed(trusted)}.")
    if far_off:
        listed = _listed([_with_range(check, of[check]) for check in far_off])
        lines.append(f"These look off, but cannot be judged from so few fields: {listed}.")
    for check in sorted((c for c in worst if worst[c]), key=lambda c: -worst[c]):
        faults = " ".join(_fault(f, worst[check]) for f in of[check] if worst[check] in f.standing)
        if worst[check] is Standing.WRONG:
            remedy = _remedy(check, model, worst, in_sample)
            lines.append(f"Do not trust the {check}. {faults} {remedy}")
        else:
            lines.append(
                f"Only roughly right: the {check}. {faults} An error of this size can come from "
                f"having {counted(training, 'training field')}; more would help."
            )
    if circular:
        lines.append(
            f"The {_listed(circular)} cannot be judged, since beyond training the forcing is these "
            f"fields' own area mean. Fit and judge with {option('forcing')}."
        )
    if unjudged := inconclusive + [check for check in always if check not in worst]:
        lines.append(f"{_UNJUDGED}: {_listed(unjudged)}.")
    return lines


def _wrapped(lines: list[str], indent: str = "") -> str:
    wrapper = textwrap.TextWrapper(96, indent, f"{indent}  ")
    return "\n".join(map(wrapper.fill, lines))


def _is_inconclusive(finding: Finding) -> bool:
    measure, low, high = finding.measure, finding.low, finding.high
    width = np.log(high / low) if measure.kind == "ratio" else high - low
    half_width = width if measure.kind == "error" else width / 2
    return bool((half_width > _INCONCLUSIVE * measure.negligible * measure.sensitivity).all())


def _is_far_off(finding: Finding) -> bool:
    """Whether any ratio is far from 1, or the forced response is twice as far off as matters."""
    measure = finding.measure
    if measure.check == FORCED:
        return bool(finding.value[0] > 2 * measure.negligible)
    return measure.kind == "ratio" and bool(abs(np.log(finding.value)).max() > np.log(_FAR_OFF))


def _with_range(check: str, found: list[Finding]) -> str:
    if check == FORCED:
        return f"{check} ({found[0].value[0]:.2f} sd off in the last quarter, which is held out)"
    if check not in ("area means", "leading patterns") and not _is_far_off(found[0]):
        return f"{check} ({scope})" if (scope := found[0].measure.scope) else check
    low, high = (f"{end:.2f}" for end in (found[0].value.min(), found[0].value.max()))
    size = found[0].measure.long_name.partition(" of ")[0].partition(" relative")[0]
    return f"{check} ({size} {low if low == high else f'{low} to {high}'} times the real one)"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _fault(finding: Finding, standing: Standing) -> str:
    """A sentence on the finding's entry that is farthest out of range."""
    measure, value = finding.measure, finding.value
    size = abs(np.log(value)) if measure.kind == "ratio" else abs(value)
    k = int(np.argmax(np.where(finding.standing == standing, size, -1)))
    subject = measure.long_name + _where(*measure.along, k) if measure.along else measure.long_name
    low, high = finding.low[k], finding.high[k]
    if measure.kind == "error":
        return f"The {subject} is {value[k]:.2f}, where chance allows {high:.2f}."
    if measure.kind == "ratio":
        allowed = f"{low:.2f} to {high:.2f}" if high < 100 else f"{low:.2f} or more"
        fault = f"{value[k]:.2f} times the real one, too {'large' if value[k] > 1 else 'small'}"
    else:
        digits = ".2f" if measure.negligible else ".3g"  # the user's have units of any size
        allowed = f"{max(abs(low), abs(high)):{digits}}"
        fault = f"{abs(value[k]):{digits}} too {'high' if value[k] > 0 else 'low'}"
    return f"In the samples the {subject} is {fault}; chance allows {allowed}."


def _where(dim: str, labels: Any, k: int) -> str:
    label = labels[k]
    if dim == "share":
        return " over the whole map" if label == 1 else f" over {Fraction(label)} of the map"
    if dim == "period":
        return f" over {label} steps"
    if dim in ("lag", "lead"):
        return f" after {counted(label, 'step')}"
    if dim.endswith("_entry"):
        return f" (entry {label})"
    return {"tail": f" ({label} tail)", "mode": f" (number {label})"}.get(dim, f" ({label})")


def _remedy(check: str, model: Model, worst: dict[str, Standing], in_sample: bool) -> str:
    runs, bounded = model.timeline is not None, model.bounds is not None
    if check in ("area means", "leading patterns", "far correlations"):
        if worst["spread"] is Standing.WRONG and check != "far correlations":
            return "This may follow from the spread."
        if model.map.method != "adaptive" or model.map.fields < 2:
            return (
                f"Fit two or more fields with {option('method', 'adaptive')}, which corrects "
                "large patterns."
            )
        if model.examples is None:
            return "Fit it again: the release that saved this model did not correct large patterns."
        return "Train on more fields, or take regional statistics from the real ones."
    if check in ("tails", "skewness", "return levels", "multi-step maxima"):
        shape = (
            ""
            if bounded
            else f"If the values have a limit, pass {option('bounds')}; or fit a transform. "
        )
        return f"{shape}Take extremes from the real fields."
    if check == "dry share":
        return (
            "Train on more fields."
            if bounded
            else f"Fit again with the limit as {option('bounds')}."
        )
    if check in ("spectrum", "travel of anomalies"):
        view = "spectrum" if check == "spectrum" else "hovmoller"
        shown = phrase(f" In Python, model.plot.{view} shows it.", "")
        return f"Train on a longer record if there is one, or take this from the real runs.{shown}"
    if check == FORCED and in_sample:
        return (
            "The response is not straight, so keep within the forcing's fitted range, or train on "
            "scenarios that reach further."
        )
    if check == FORCED:
        return f"Check {option('forcing')}, and train on scenarios that reach as far as these runs."
    if check == TRENDS:
        return f"Give what drives the change as {option('forcing')}."
    if check in ("memory", "spells"):
        return (
            "Take the length of spells, and means over time, from the real runs. If the samples "
            f"forget too soon, give slow changes as {option('forcing')}."
        )
    if check in JOINT_CHECKS:
        return "Train on more fields, or take that joint statistic from the real ones."
    if check == "seasons":
        return "Fit each season on its own, or train on more years."
    if in_sample:
        limit = "" if bounded else f" If the values have a limit, pass {option('bounds')}."
        return f"Train on {'a longer record' if runs else 'more fields'}.{limit}"
    trend = (
        f", and that {option('forcing')} covers their trend"
        if runs
        else f"; model a trend with {option('time')}"
    )
    return (
        "Check that these fields are of the same period, scenario and units as the training fields"
        f"{trend}."
    )
