"""What a model says of itself, as text and as HTML."""

from html import escape

import numpy as np

from xtm.emulator.learned import learned
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.notices import counted

_IN_FULL = 6  # quantities
_BRIEF = ("cells", "mean", "spread", "together", "training")
_UNCOUPLED = "it shows no link with those drawn before it"


def facts(model: Model) -> dict[str, str]:
    frame, cells, record, fitted = model.frame, model.cells, model.record, model.map
    about = [
        str(frame.attrs[key]) for key in ("long_name", "units") if frame.attrs.get(key, "1") != "1"
    ]
    replicates = "".join(f", {dim}: {size}" for dim, size in record.replicates.items())
    grid = ", ".join(f"{dim}: {size}" for dim, size in frame.positions.x.sizes.items())
    left_out = {
        "masked": cells.masked.sum() - record.dropped,
        "dropped for gaps": record.dropped,
        "constant": cells.constant.sum(),
        "repeating another": np.count_nonzero(cells.source >= 0) - len(cells.points),
    }
    lines = {
        "variable": f"{frame.name or 'unnamed'}" + (f" ({'; '.join(about)})" if about else ""),
        "trained on": counted(fitted.fields, "field") + replicates,
        "grid": f"{grid or 'one cell'} on {'a plane' if frame.positions.planar else 'the sphere'}",
        "cells": ", ".join(
            [
                f"{len(cells.points):,} modelled",
                *(f"{n:,} {why}" for why, n in left_out.items() if n),
            ]
        ),
    }
    if model.lattice is not None:
        lines["rounding"] = f"to steps of {model.lattice.step:.6g}, as the training values were"
    if record.filled:
        lines["gaps"] = f"{100 * record.filled:.2g}% of the values were missing, and were drawn"
    if (timeline := model.timeline) is not None:
        axis = timeline.axis
        lines["time"] = (
            f"{len(axis):,} steps of {timeline.step_in_words}, {axis.label(0)} to {axis.label(-1)}"
        )
        names = (str(v.attrs.get("long_name", name)) for name, v in timeline.forcing.items())
        lines["forcing"] = ", ".join("unnamed" if x == "forcing" else x for x in names) or "none"
    for more in (learned(model), *(layer.summary() for layer in model.layers)):
        for heading, line in more.items():
            if line not in lines.setdefault(heading, line):
                lines[heading] += f"; {line}"
    if model.texture is not None:
        lines |= model.texture.summary()
    for number, origin in enumerate(record.priors):
        parts = (f"{part} {own[number]:.0%}" for part, own in record.borrowed.items())
        heading = "prior" if len(record.priors) == 1 else f"prior {number + 1}"
        lines[heading] = f"it lends {', '.join(parts) or 'nothing'}; source: {origin}"
    if record.fixed:
        held = (f"{name} = {fitted.parameters.get(name, np.nan):.4g}" for name in record.fixed)
        lines["held fixed"] = ", ".join(held)
    lines["training"] = "converged" if record.converged else "did not converge"
    return lines


def sections(whole: Multivariate) -> dict[str, dict[str, str]]:
    """What all quantities share, under no title, and then what each has of its own."""
    if whole.layout.is_plain:
        return {"": facts(whole.last)}
    names, first = whole.layout.names, facts(whole.models[0])
    shared: dict[str, str] = {
        heading: first[heading] for heading in ("trained on", "time", "grid") if heading in first
    }
    shared["drawn in turn"] = "; ".join(names[k] for k in sorted(names))
    if whole.chains:
        shared["in order"] = whole.layout.in_words([chain.quantities for chain in whole.chains])
    found, brief = {"": shared}, len(names) > _IN_FULL
    for k, name in names.items():
        model = whole.models[k]
        own = {
            h: line for h, line in (facts(model) if k else first).items() if shared.get(h) != line
        }
        if k:
            drivers = "; ".join(names[j] for j in model.drivers)
            own["together"] = f"{own['together']} {drivers}" if drivers else _UNCOUPLED
        found[name] = {h: line for h, line in own.items() if not brief or h in _BRIEF}
    return found


def as_text(whole: Multivariate) -> str:
    lines = ["<xtm.Emulator>"]
    for title, rows in sections(whole).items():
        lines += [title] * bool(title)
        lines += [f"  {heading + ':':13} {fact}" for heading, fact in rows.items()]
    return "\n".join(lines)


def as_html(whole: Multivariate) -> str:
    carried, parts = whole.layout.carried, sections(whole)
    attrs = whole.last.frame.attrs if carried is None else carried.others.attrs
    tables = [_table(parts.pop("")), *(_folded(title, rows) for title, rows in parts.items())]
    return (
        f"<div><strong>xtm.Emulator</strong>{''.join(tables)}{_folded('Attributes', attrs)}</div>"
    )


def _folded(title: str, rows: dict[str, str]) -> str:
    return f"<details><summary>{escape(title)}</summary>{_table(rows)}</details>"


def _table(rows: dict[str, str]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = (
        f"<tr>{cell('th', escape(name))}{cell('td', escape(str(value)))}</tr>"
        for name, value in rows.items()
    )
    return f"<table>{''.join(lines)}</table>"
