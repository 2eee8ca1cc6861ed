"""What a model says of itself, as text and as HTML."""

from html import escape

import numpy as np

from xtm.emulator.learned import learned
from xtm.model.model import Model
from xtm.notices import counted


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
        "trained on": counted(len(fitted.anomalies), "field") + replicates,
        "grid": f"{grid or 'one cell'} on {'a plane' if frame.positions.planar else 'the sphere'}",
        "cells": ", ".join(
            [
                f"{len(cells.points):,} modelled",
                *(f"{n:,} {why}" for why, n in left_out.items() if n),
            ]
        ),
    }
    if (timeline := model.timeline) is not None:
        axis = timeline.axis
        lines["time"] = (
            f"{len(axis):,} steps of {timeline.step_in_words}, {axis.label(0)} to {axis.label(-1)}"
        )
        names = (str(v.attrs.get("long_name", name)) for name, v in timeline.forcing.items())
        lines["forcing"] = ", ".join(names) or "none"
    for more in (learned(model), *(layer.summary() for layer in model.layers)):
        for heading, line in more.items():
            lines[heading] = f"{lines[heading]}; {line}" if heading in lines else line
    if record.fixed:
        held = (f"{name} = {fitted.parameters.get(name, np.nan):.4g}" for name in record.fixed)
        lines["held fixed"] = ", ".join(held)
    lines["training"] = "converged" if record.converged else "did not converge"
    return lines


def as_text(model: Model) -> str:
    return "\n".join(
        ["<xtm.Emulator>", *(f"  {name + ':':13} {fact}" for name, fact in facts(model).items())]
    )


def as_html(model: Model) -> str:
    details = f"<details><summary>Attributes</summary>{_table(model.frame.attrs)}</details>"
    return f"<div><strong>xtm.Emulator</strong>{_table(facts(model))}{details}</div>"


def _table(rows: dict[str, str]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = (
        f"<tr>{cell('th', escape(name))}{cell('td', escape(str(value)))}</tr>"
        for name, value in rows.items()
    )
    return f"<table>{''.join(lines)}</table>"
