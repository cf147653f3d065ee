"""The last stage, which writes the report: one HTML page that needs no other file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ddrlib import __version__
from ddrlib.atomic import write_whole
from ddrlib.models.equations import Equations
from ddrlib.models.transfer import TransferModel
from ddrlib.workflow.page import curves, plots, tables, words
from ddrlib.workflow.page.accounts import accounts
from ddrlib.workflow.page.clock import Clock
from ddrlib.workflow.page.flowsheet import LINE, flowsheet
from ddrlib.workflow.page.timeline import findings, timeline, verdict
from ddrlib.workflow.page.variables import Means, Variable, all_tags
from ddrlib.workflow.summary import Summary


def write_page(path: Path, summary: Summary, period: str | None = None) -> None:
    """Write the verdict, the events, the flowsheet or the fit, the tables and the plots."""
    clock = Clock.of(summary.times)
    means = {tag: Means.of(Variable.of(summary, tag)) for tag in all_tags(summary)}
    tags = curves.tags_to_plot(summary)
    buckets = curves.buckets_for(summary, clock, len(tags))

    model, responses, imbalance = summary.model, {}, None
    sections: dict[str, Any] = {}
    if (network := summary.network) is not None:
        sheet = flowsheet(summary, network, means)
        imbalance = curves.imbalance_plot(summary, network, buckets)
        sections["sheet"] = sheet
        sections["nodes"] = (
            None if sheet and not sheet.hidden else tables.nodes_table(summary, network)
        )
        sections["has_coefficients"] = bool((np.abs(network.matrix.data) != 1).any())
    if isinstance(model, Equations):
        sections["formulas"] = tables.formulas_table(summary, model)
    if not isinstance(model, TransferModel):
        sections["accounts"] = accounts(summary, clock, period)
        sections["balances"] = tables.balances_table(summary)
    elif period is not None:
        raise ValueError("a period is for totals, which need a model of balances")
    else:
        responses = tables.best_responses(summary, model)
        sections["fit"] = tables.fit_table(summary, responses)
        sections["channels"] = tables.channels_table(model)
    shown = [curves.tag_plot(summary, tag, clock, buckets, responses) for tag in tags]
    if imbalance:
        shown.append(imbalance)

    page = _template().render(
        sections,
        summary=summary,
        period=period,
        is_network=network is not None,
        clock=clock,
        verdict=verdict(summary),
        findings=findings(summary),
        timeline=timeline(summary, clock),
        values=tables.values_table(summary, means),
        meters=tables.meters_table(summary),
        plots=shown,
        unplotted=len(means) - len(tags),
        is_thinned=buckets.is_thinned,
        bokeh=plots.library(),
        data=plots.document(shown, clock, buckets, summary.events) | {"offsets": clock.offsets},
    )
    write_whole(path, page)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # Bokeh defines each object where it first meets it, so the keys must keep their order.
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(counted=words.counted, shortened=words.shortened)
    environment.globals.update(colour=plots.COLOUR, line_height=LINE, version=__version__)
    return environment.get_template("report.html")
