"""What went wrong with a meter or a node, and when."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd


class Explanation(NamedTuple):
    """One way to account for an imbalance."""

    tag: str  # a meter, or the node of a leak
    kind: str  # "dead", "frozen", "bias", "drift" or "leak"
    size: float  # the reading's excess, which for a drift is that at its end; or the flow lost

    def words(self) -> str:
        """Return a clause such as "F3 reads 4 too high"."""
        amount, side = f"{abs(self.size):.3g}", "high" if self.size > 0 else "low"
        if self.kind == "bias":
            return f"{self.tag} reads {amount} too {side}"
        if self.kind == "drift":
            return f"{self.tag} drifts to {amount} too {side}"
        if self.kind == "leak":
            return f"{self.tag} {'loses' if self.size > 0 else 'gains'} {amount} unseen"
        return f"{self.tag} is {self.kind}"


class Event(NamedTuple):
    """A fault that lasts from row `first` of the readings to just before row `last`."""

    tag: str
    kind: str
    size: float
    first: int
    last: int
    alternatives: tuple[Explanation, ...] = ()  # which the balances cannot rule out
    left_out: bool = False  # whether the estimates were made without these readings
    spoils: tuple[str, ...] = ()  # if it is kept, the variables whose bands it makes untrue

    @property
    def rows(self) -> slice:
        """The rows of the readings that it covers."""
        return slice(self.first, self.last)

    @property
    def explanations(self) -> tuple[Explanation, ...]:
        """Every explanation, the likeliest first."""
        return Explanation(self.tag, self.kind, self.size), *self.alternatives

    @property
    def meters(self) -> tuple[str, ...]:
        """The meters of which one is at fault, unless it is a leak."""
        return tuple(dict.fromkeys(e.tag for e in self.explanations if e.kind != "leak"))


def event_table(events: Sequence[Event], index: pd.Index) -> pd.DataFrame:
    """Return a row for each event, in the order of time. `index` labels the readings' rows."""
    events = sorted(events, key=lambda event: (event.first, event.last, event.tag))
    others = ["; ".join(other.words() for other in event.alternatives) for event in events]
    return pd.DataFrame(
        {
            "tag": pd.Series([event.tag for event in events], dtype=str),
            "kind": pd.Series([event.kind for event in events], dtype=str),
            "start": index[[event.first for event in events]],
            "end": index[[event.last - 1 for event in events]],
            "size": pd.Series([event.size for event in events], dtype=float),
            "alternatives": pd.Series(others, dtype=str),
            "left_out": pd.Series([event.left_out for event in events], dtype=bool),
        }
    )
