"""The flowsheet of the synthetic flotation circuit in data/examples/flotation.toml."""

from __future__ import annotations

from matplotlib.figure import Figure

from ddrlib.plots.sheet import ACCENT, Point, Sheet


def draw_flotation_circuit() -> Figure:
    """Draw the rougher, the cleaner and the scavenger, with their streams' names and meters."""
    s = Sheet(18, 8.4)
    _cell(s, (6.6, 3.2), "Rougher")
    _cell(s, (12.8, 3.2), "Scavenger")
    _cell(s, (10.4, 6.6), "Cleaner")

    s.arrow((0.3, 3.0), (5.1, 3.0))
    _meter(s, (1.3, 3.0), "W")
    _sampler(s, (2.6, 3.0), "feed")
    s.arrow((8.1, 2.7), (11.3, 2.7))
    _sampler(s, (9.7, 2.7), "pulp")
    s.arrow((14.3, 2.7), (17.7, 2.7))
    _sampler(s, (16.6, 2.7), "tail")
    s.arrow((6.6, 4.1), (6.6, 6.6), (8.9, 6.6))
    _sampler(s, (7.6, 6.6), "froth")
    s.arrow((11.9, 7.25), (17.7, 7.25))
    _sampler(s, (16.6, 7.25), "conc")

    # Each recycle is broken where it passes behind another pipe.
    s.line((10.4, 5.7), (10.4, 4.9), (6.8, 4.9))
    s.arrow((6.4, 4.9), (4.0, 4.9), (4.0, 3.0))
    _sampler(s, (8.1, 4.9), "middlings")
    s.line((14.3, 3.85), (15.2, 3.85), (15.2, 2.9))
    s.arrow((15.2, 2.5), (15.2, 1.1), (4.0, 1.1), (4.0, 3.0))
    _sampler(s, (6.6, 1.1), "scavenged")

    for y, letter, meaning in ((7.6, "W", "belt scale"), (6.8, "A", "assays of Cu, Zn and Fe")):
        s.circle((0.7, y), letter, 0.32)
        s.text((1.2, y), meaning, "left")
    return s.finish()


def _cell(s: Sheet, at: Point, name: str) -> None:
    """Draw a tank with a layer of froth."""
    x, y = at
    s.box((x, y - 0.25), name, (3.0, 1.3))
    s.box((x, y + 0.65), "", (3.0, 0.5), ACCENT)


def _meter(s: Sheet, at: Point, letter: str) -> None:
    """Draw an instrument on a stem above a pipe."""
    s.line(at, s.circle((at[0], at[1] + 0.6), letter, 0.32).S)


def _sampler(s: Sheet, at: Point, stream: str) -> None:
    _meter(s, at, "A")
    s.text((at[0], at[1] - 0.3), stream)
