"""What a notebook needs to show its results and score them against a paper."""

from ddrlib.report._diagram import diagram
from ddrlib.report._paths import EXAMPLES
from ddrlib.report._plots import COLOURS, STYLES, panels, plot_series
from ddrlib.report._scorecard import Scorecard

__all__ = [
    "COLOURS",
    "EXAMPLES",
    "STYLES",
    "Scorecard",
    "diagram",
    "panels",
    "plot_series",
]
