"""The flowsheet: boxes and pipes for the template to draw, with the suspects marked."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ddrlib.checks import Array
from ddrlib.models.network import Network
from ddrlib.workflow.page.layout import Layout
from ddrlib.workflow.page.variables import MOST_ROWS, Means, accusation, events_of, leaks_of
from ddrlib.workflow.page.words import number, percent, shortened, text_width
from ddrlib.workflow.summary import Summary

STREAMS = 40  # that one drawing can hold
FONT, LINE, PORT, MARGIN = 12.0, 15.0, 16.0, 6.0  # pixels
OUTSIDE = 8.0  # the size of the ring at which a stream crosses the boundary
WIDEST = 1400.0  # pixels, that a drawing from left to right may have before it is shrunk to fit


class Label(NamedTuple):
    """What a box says."""

    name: str
    style: str  # "node", "tank", "stream" or "unmeasured"
    lines: list[str]  # below the name
    fault: str  # such as "bias?", or nothing

    @property
    def size(self) -> tuple[float, float]:
        """Its width and height, in pixels."""
        widths = [text_width(shortened(self.name)) * 1.08, text_width(self.fault)]
        width = FONT * max(*widths, *(0.9 * text_width(line) for line in self.lines))
        height = LINE * (1 + len(self.lines) + bool(self.fault))
        spare = {"node": (18, 22), "tank": (18, 38)}.get(self.style, (8, 8))
        return width + spare[0], height + spare[1]


class Box(NamedTuple):
    """A label, its middle and its size."""

    label: Label
    x: float
    y: float
    width: float
    height: float


class Line(NamedTuple):
    """A pipe, as an SVG path in the direction of its flow."""

    path: str
    stream: Label
    has_arrow: bool


class Drawing(NamedTuple):
    """A flowsheet, in pixels."""

    width: float
    height: float
    boxes: list[Box]
    lines: list[Line]
    outside: list[tuple[float, ...]]  # the middle of each ring


class Flowsheet(NamedTuple):
    """A drawing for a wide page, and one for a narrow page. They may be the same."""

    wide: Drawing
    narrow: Drawing
    hidden: int  # the nodes for which there was no room


def flowsheet(summary: Summary, network: Network, means: Mapping[str, Means]) -> Flowsheet | None:
    """Draw the network, or the part around its suspects. Return None if no node fits."""
    rows = _nodes_to_draw(summary, network)
    if not rows:
        return None
    columns = np.unique(network.matrix[rows].indices)
    layout = Layout.of(network.matrix[rows][:, columns].toarray())
    labels = [_node_label(summary, network, i, means) for i in rows]
    labels += [_stream_label(summary, network.streams[j], means) for j in columns]
    rightward, downward = (_draw(layout, labels, downward=way) for way in (False, True))
    narrow = min(rightward, downward, key=lambda drawing: drawing.width)
    wide = rightward if rightward.width <= WIDEST else narrow
    return Flowsheet(wide, narrow, len(network.nodes) - len(rows))


def _nodes_to_draw(summary: Summary, network: Network) -> list[int]:
    """Take the nodes with suspects first, and then their neighbours, while there is room."""
    by_stream = network.matrix.tocsc()
    accused = {why.tag for event in summary.events for why in event.explanations}
    queue = [i for i, node in enumerate(network.nodes) if node in accused]
    for names, matrix in (network.streams, by_stream), (network.holdups, network.accumulation):
        columns = [j for j, name in enumerate(names) if name in accused]
        queue += matrix[:, columns].tocsc().indices.tolist()
    others = iter(range(len(network.nodes)))
    rows: list[int] = []
    seen: set[int] = set()
    streams: set[int] = set()
    while len(seen) < len(network.nodes) and len(rows) < STREAMS:
        i = queue.pop(0) if queue else next(others)
        if i not in seen:
            seen.add(i)
            own = network.matrix.indices[network.matrix.indptr[i] : network.matrix.indptr[i + 1]]
            if len(own) and len(streams.union(own)) <= STREAMS:
                rows.append(i)
                streams.update(own)
                queue += by_stream[:, own].indices.tolist()
    return sorted(rows)


def _node_label(summary: Summary, network: Network, i: int, means: Mapping[str, Means]) -> Label:
    node = network.nodes[i]
    faults = [accusation(leaks_of(summary, node), node, leak=True)]
    lines = []
    for j in network.accumulation[[i]].indices:
        holdup = _stream_label(summary, network.holdups[j], means)
        lines += [shortened(holdup.name), *holdup.lines]
        faults.append(holdup.fault and f"{shortened(holdup.name)} {holdup.fault}")
    return Label(node, "tank" if lines else "node", lines, ", ".join(filter(None, faults)))


def _stream_label(summary: Summary, tag: str, means: Mapping[str, Means]) -> Label:
    measured, _, share, overall = means.get(tag, Means())
    unit = shortened(summary.units.get(tag, ""), 16)
    if np.isnan(overall):
        lines = [f"read {number(measured)} {unit}" if share else "unknown"]
    elif share >= MOST_ROWS:
        lines = [f"{number(measured)} → {number(overall)}", unit]
    else:  # the two means would be of different times
        lines = [f"{number(overall)} {unit}", f"{percent(share)} measured" if share else ""]
    lines = [line.strip() for line in lines if line]
    style = "stream" if share else "unmeasured"
    return Label(tag, style, lines, accusation(events_of(summary, tag), tag))


def _draw(layout: Layout, labels: Sequence[Label], *, downward: bool) -> Drawing:
    """Place the boxes and route the pipes. Points are (along, across) the flow until the end."""
    turn = slice(None, None, -1 if downward else 1)
    size = np.zeros((sum(map(len, layout.layers)), 2))
    size[: len(labels)] = [label.size[turn] for label in labels]
    outside = [pipe.outside for pipe in layout.pipes if pipe.outside is not None]
    size[outside] = OUTSIDE
    ports = _ports(layout)
    nodes = sum(label.style in ("node", "tank") for label in labels)
    for (box, _), others in ports.items():
        if box < nodes:
            size[box, 1] = max(size[box, 1], PORT * (len(others) + 0.5))
    middle = np.column_stack([np.zeros(len(size)), layout.across(size[:, 1].tolist(), gap=14.0)])
    middle[:, 1] += MARGIN - (middle[:, 1] - size[:, 1] / 2).min()

    depth, reached = np.zeros(len(size)), MARGIN
    for layer in layout.layers:
        rises = [abs(middle[a, 1] - middle[b, 1]) for a in layer for b in ports.get((a, -1), [])]
        reached += min(22 + 0.2 * max(rises), 70) if rises else 0  # a steep pipe needs room
        depth[layer] = size[layer, 0].max()
        middle[layer, 0] = reached + depth[layer] / 2
        reached += size[layer, 0].max()

    def port(box: int, side: int, other: int) -> list[Array]:
        """Return where a pipe leaves a box, and where it leaves the box's layer."""
        others = sorted(ports[box, side], key=lambda b: middle[b, 1])
        shift = PORT * (others.index(other) - (len(others) - 1) / 2) if box < nodes else 0.0
        return [middle[box] + (side * length / 2, shift) for length in (size[box, 0], depth[box])]

    lines = []
    for pipe in layout.pipes:
        points = []
        for a, b in itertools.pairwise(pipe.boxes):
            points += [*port(a, 1, b), *port(b, -1, a)[::-1]]
        path = _path(points[::-1] if pipe.is_reversed else points, turn)
        lines.append(Line(path, labels[nodes + pipe.stream], pipe.has_arrow))

    boxes = [Box(label, *middle[k, turn], *size[k, turn]) for k, label in enumerate(labels)]
    extent = [reached + MARGIN, (middle[:, 1] + size[:, 1] / 2).max() + MARGIN]
    width, height = extent[turn]
    return Drawing(width, height, boxes, lines, [tuple(middle[k, turn]) for k in outside])


def _ports(layout: Layout) -> dict[tuple[int, int], list[int]]:
    """Return, by box and side (1 for downstream), the boxes that it is joined to there."""
    ports: dict[tuple[int, int], list[int]] = {}
    for pipe in layout.pipes:
        for a, b in itertools.pairwise(pipe.boxes):
            ports.setdefault((a, 1), []).append(b)
            ports.setdefault((b, -1), []).append(a)
    return ports


def _path(points: Sequence[Array], turn: slice) -> str:
    """Join points by curves that leave and arrive along the flow."""

    def pair(along: float, across: float) -> str:
        return "{:.1f},{:.1f}".format(*[along, across][turn])

    path = f"M{pair(*points[0])}"
    for (a, b), (c, d) in itertools.pairwise(points):
        if abs(d - b) > 0.05:
            # The straight end lets an arrowhead sit square on its node.
            end = c - 7 * np.sign(c - a)
            path += f"C{pair((a + end) / 2, b)} {pair((a + end) / 2, d)} {pair(end, d)}"
        if abs(c - a) > 0.05:
            path += f"L{pair(c, d)}"
    return path
