"""Synthetic records for the report's tests, and ways to read what it says."""

import base64
import dataclasses
import gzip
import json
import re
from html.parser import HTMLParser

import control
import numpy as np
import pandas as pd

import ddrlib as ddr
from ddrlib.workflow.events import Event, Explanation
from ddrlib.workflow.page import write_page

NASTY = [
    "</script><script>window.hacked = 1</script>",
    '<img src=x onerror="window.hacked = 1">',
    "$$\\frac{a}{b}$$ @{x} $y",
    "\"'><!-- {{ 7 * 7 }} &amp; `${1}`",
    "</title></svg></style><b>流量",
]


def splitter(index, names=("feed", "top", "bottom"), node="splitter", seed=0):
    """Return a model and readings of 10 = 6 + 4, with noise of 0.1."""
    network = ddr.Network({node: {"in": [names[0]], "out": list(names[1:])}})
    true = pd.DataFrame(dict(zip(names, (10.0, 6.0, 4.0), strict=True)), index)
    sigma = dict.fromkeys(names, 0.1)
    return ddr.ModelFile(network, sigma), ddr.add_noise(true, sigma, seed).copy()


def minutes(rows, start="2025-05-14", tz=None):
    return pd.date_range(start, periods=rows, freq="min", tz=tz)


def heater(gain=0.7, names=("T", "Q")):
    """Return a model with this gain, and readings of a plant whose gain is 0.7."""

    def model(gain):
        return ddr.TransferModel({names: (control.tf([gain], [30, 1]), 4)}, {names[0]: 21})

    true = model(0.7).simulate(pd.DataFrame({names[1]: 50.0 * (np.arange(400) // 100 % 2)}))
    return ddr.ModelFile(model(gain), {names[0]: 0.2}), ddr.add_noise(true, {names[0]: 0.2}, 0)


def written(folder, file, data, *, period=None, method=None, **changes):
    """Write the page, with `changes` to what the reconciliation found."""
    summary = ddr.reconcile(data, file, method=method)._summary
    write_page(folder / "page.html", dataclasses.replace(summary, **changes), period)
    return folder / "page.html"


def with_nasty_names(folder):
    *streams, node, unit = NASTY
    file, data = splitter(pd.Index(np.arange(60.0), name=NASTY[0] + NASTY[2]), streams, node)
    others = Explanation(node, "leak", 1.0), Explanation(streams[1], "bias", -1.0)
    events = [
        Event(streams[0], "bias", 1.0, 10, 20, others, spoils=tuple(streams)),
        Event(node, "leak", 1.0, 30, 40),
    ]
    units = {streams[0]: unit, streams[1]: NASTY[0], streams[2]: "$$x^2$$ @{y}"}
    return written(folder, file, data, events=events, units=units, notes=NASTY, period="30")


class Page(HTMLParser):
    """A report as a reader without JavaScript gets it."""

    def __init__(self, path):
        super().__init__()
        self.source = path.read_text("utf-8")
        self.elements, self.texts, self._rows, self._open, self._table = [], [], {}, [], None
        self.feed(self.source)
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        self._open = [tag]
        if tag == "table":
            self._table = self._rows[dict(attrs)["id"]] = []
        elif tag == "tr":
            self._table.append([])
        elif tag in ("th", "td"):
            self._table[-1].append("")

    def handle_endtag(self, tag):
        self._open = []
        if tag == "table":
            self._table = None

    def handle_data(self, data):
        if self._open not in (["script"], ["style"]):
            self.texts.append(data)
        if self._table and self._table[-1]:
            self._table[-1][-1] += data

    def table(self, name):
        headings, *rows = [[cell.strip() for cell in row] for row in self._rows[name]]
        return pd.DataFrame(rows, columns=headings).set_index(headings[0])

    def curves(self):
        """Return the plots' common table, whose columns end in the number of their plot."""
        data = json.loads(re.search(r'id="plot-data">(.*?)</script>', self.source)[1])
        table = next(part for part in _parts(data) if part.get("name") == "curves")
        return {
            name: np.frombuffer(gzip.decompress(base64.b64decode(y["array"]["data"])), y["dtype"])
            for name, y in table["data"]["entries"]
        }


def _parts(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _parts(inner)


def value(text):
    return float(text.replace("−", "-").replace(",", ""))
