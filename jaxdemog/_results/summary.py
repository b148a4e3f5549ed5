"""A fit as text, or as HTML in a notebook."""

import html
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.components import Component, element_labels
from .._core.errors import listing
from .._tables.formats.printing import as_lines

STATISTICS = ("deviance", "dispersion", "loglik", "aic")
_WIDTH = 100


class Summary(NamedTuple):
    heading: list[str]
    table: pd.DataFrame
    footing: list[str]

    @property
    def _layout(self) -> dict[str, Any]:
        limits = {"max_rows": 60} if "se" in self.table.columns else {"max_rows": 10, "max_cols": 14}
        return {"float_format": "{:.6g}".format, "index": "se" in self.table.columns} | limits

    def text(self) -> str:
        if "se" in self.table.columns:
            table, omitted = self.table.to_string(**self._layout), []
        else:
            table, omitted = as_lines(self.table, _WIDTH, 10)
        more = [f"In to_frame() too: {listing(omitted, 6)}"] if omitted else []
        lines = [
            line if "\n" in line else textwrap.fill(line, _WIDTH)
            for line in [*self.heading, table, *more, *self.footing]
        ]
        return "\n".join(lines)

    def html(self) -> str:
        title, *formulas = map(html.escape, self.heading)
        parts = [f"<p><b>{title}</b></p>", *(f"<div><code>{formula}</code></div>" for formula in formulas)]
        return "".join([*parts, self.table.to_html(**self._layout), *(_paragraph(t) for t in self.footing)])


def _paragraph(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>" if "\n" in text else f"<p>{html.escape(text)}</p>"


def _formulas(component: Component) -> dict[str, str]:
    outer = {type(component).__name__: formula} if (formula := getattr(component, "formula", "")) else {}
    return outer | {law: formula for part in component._parts().values() for law, formula in _formulas(part).items()}


def labels_for(model: Component, names: Sequence[str]) -> dict[str, list[str]]:
    """A column `label` for these elements of parameters, unless none has any."""
    known = {f"{name}_{i}": label for name, labels in element_labels(model).items() for i, label in enumerate(labels)}
    return {"label": [known.get(name, "") for name in names]} if known.keys() & set(names) else {}


def summarise(
    model: Component, frame: pd.DataFrame, errors: str, remarks: tuple[str, ...], pool: pd.DataFrame | None
) -> Summary:
    # Each was said when the fit was made.
    remarks = (f"The fit made {len(remarks)} remark{'s' * (len(remarks) > 1)}: see `remarks`.",) if remarks else ()
    statuses = Counter(frame["status"]).most_common()
    tally = ", ".join(f"{count:,} {status}" for status, count in statuses) if len(frame) > 1 else statuses[0][0]
    heading = [f"{type(model).__name__}, with {errors} errors: {tally}"]
    heading += [f"  {law}: {formula}" for law, formula in _formulas(model).items()]
    if len(frame) > 1:
        pooled = [] if pool is None else ["The pool:", pool.to_string(index=False, float_format="{:.4g}".format)]
        empty = [name for name in frame.columns[frame.count() == 0] if name in STATISTICS or name.endswith("_se")]
        return Summary(heading, frame.drop(columns=empty), [*pooled, *remarks])
    row, names = frame.iloc[0], [name for name in frame.columns if f"{name}_se" in frame.columns]
    table = pd.DataFrame([(row[name], row[f"{name}_se"]) for name in names], pd.Index(names), pd.Index(["value", "se"]))
    table = table.assign(**labels_for(model, names))
    figures = ", ".join(f"{name} {row[name]:.7g}" for name in STATISTICS if np.isfinite(row[name]))
    return Summary(heading, table, [*([figures] if figures else []), *remarks])
