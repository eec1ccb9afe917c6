"""The report of a table's fit: one page that works offline."""

from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bgsnmf.tables.results.answers import answers_table, each_answer
from bgsnmf.tables.results.summary import summary
from bgsnmf.tasks.factor.outputs import EFFECTS, FILES, MATCHES, NEWER_FILES, TableResult, both_effects
from bgsnmf.tasks.releases import Record
from bgsnmf.views import media, table_figures
from bgsnmf.views.pages import templates

LEADING = 8  # features that are named for each component


class Shown(NamedTuple):
    name: str
    summary: Any  # its row of that
    leading: list[str]
    picture: str | None


def leading_features(component: np.ndarray, usual: np.ndarray) -> list[int]:
    """Those that are large, and larger than in the table as a whole. If none is larger, the largest."""
    first = table_figures.by_prominence(component, usual)[:LEADING]
    return [n for n in first if component[n] > usual[n]] or list(first)


def _shown(record: Record, result: TableResult) -> list[Shown]:
    fitted = result.fitted
    labels = fitted.table.column_labels
    usual = table_figures.usual_profile(fitted)
    leading = ([str(labels[n]) for n in leading_features(each, usual)] for each in fitted.all_mean_profiles())
    pictures = (media.picture(*plot).uri for plot in table_figures.component_plots(fitted))
    columns = table_figures.titles(record, fitted), result.summary.itertuples(), leading, pictures
    return [Shown(*row) for row in zip_longest(*columns)]  # type: ignore[arg-type]


def table_values(record: Record, result: TableResult) -> dict[str, Any]:
    """What the template `table_fit.html` shows."""
    plots = table_figures.table_plots(record, result)
    answers = answers_table(result.fitted)
    of_best = summary(each_answer(result.fitted)[0]) if len(answers) > 1 else result.summary
    has_effects = bool(result.fitted.covariates)
    written = *FILES, *NEWER_FILES, *[MATCHES] * (result.matches is not None), *[EFFECTS] * has_effects
    return {
        "record": record,
        "tables": [name for name in written if name.endswith(".csv")],
        "components": _shown(record, result),
        "matches": table_figures.learnt_matches(record, result.fitted),
        "answers": list(answers.itertuples()),
        "side_by_side": media.picture(*plots["answers"]).uri if len(answers) > 1 else None,
        "in_best": of_best["converged"].to_dict(),
        "effects": both_effects(result.fitted).to_dict("records") if has_effects else [],
        "effects_picture": media.picture(*plots["effects"]).uri if has_effects else None,
        "resamples": result.fitted.resamples,
        "has_catalogue": bool(result.fitted.known),
        **{name: media.picture(*plots[name]).uri for name in ("weights", "amounts", "residuals", "check")},
    }


def table_page(values: dict[str, Any], prefix: str = "") -> str:
    """`prefix` stands before the name of each file that the page links to."""
    title = Path(values["record"]["input"]["path"]).name
    return templates().get_template("table_report.html").render(title=title, prefix=prefix, **values)


def table_report(folder: Path, record: Record, result: TableResult) -> str:
    return table_page(table_values(record, result))
