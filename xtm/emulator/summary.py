"""What a model says of itself, as text and as HTML."""

from html import escape

import numpy as np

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
            f"{len(axis):,} {timeline.cadence} steps, {axis.label(0)} to {axis.label(-1)}"
        )
        lines["forcing"] = ", ".join(map(str, timeline.forcing)) or "none"
    for layer in model.layers:
        for heading, line in layer.summary().items():
            lines[heading] = f"{lines[heading]}; {line}" if heading in lines else line
    outcome = "converged" if record.converged else "did not converge"
    lines["training"] = f"{outcome}; log marginal likelihood {record.log_marginal_likelihood:,.1f}"
    return lines


def as_text(model: Model) -> str:
    return "\n".join(
        ["<xtm.Emulator>", *(f"  {name + ':':12} {fact}" for name, fact in facts(model).items())]
    )


def as_html(model: Model) -> str:
    parameters = {
        name: f"{value:.4g}" + (" (fixed)" if name in model.record.fixed else "")
        for name, value in model.map.parameters.items()
    }
    details = (
        f"<details><summary>{title}</summary>{_table(rows)}</details>"
        for title, rows in (("Parameters", parameters), ("Attributes", model.frame.attrs))
    )
    return f"<div><strong>xtm.Emulator</strong>{_table(facts(model))}{''.join(details)}</div>"


def _table(rows: dict[str, str]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = (
        f"<tr>{cell('th', escape(name))}{cell('td', escape(str(value)))}</tr>"
        for name, value in rows.items()
    )
    return f"<table>{''.join(lines)}</table>"
