"""Where a flowsheet's nodes and streams go: in layers along the flow, with few crossings.

This is the layered drawing of Sugiyama, Tagawa and Toda (1981). A stream is a box of its own, in a
layer between the nodes, so that parallel streams and their labels cannot overlap.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ddrlib.checks import Array, Indices

SWEEPS = 12


class Pipe(NamedTuple):
    """The line between a stream's box and one of its nodes, or the outside."""

    boxes: list[int]  # one in each layer that it touches, in the order of the layers
    is_reversed: bool  # whether it flows against that order, as a recycle does
    stream: int
    has_arrow: bool
    outside: int | None = None  # the box at which it crosses the boundary


class Layout(NamedTuple):
    """Boxes are numbered: the nodes, the streams, and the places where a pipe passes or ends."""

    layers: list[list[int]]
    pipes: list[Pipe]

    @classmethod
    def of(cls, matrix: Array) -> Layout:
        """Lay out balances, which have a row for each node and are positive for its inflows."""
        nodes, streams = matrix.shape
        place = np.argsort(_flow_order(matrix))
        sides = [_sides(matrix[:, j], place) for j in range(streams)]
        layer = [2 * level + 1 for level in _levels(nodes, sides)]
        for before, after in sides:
            beside = [layer[i] + 1 for i in before]
            layer.append(max(beside) if before else min((layer[i] - 1 for i in after), default=0))

        pipes = []
        for i, j in np.argwhere(matrix).tolist():
            start, end = sorted([i, nodes + j], key=layer.__getitem__)
            passed = range(layer[start] + 1, layer[end])
            boxes = [start, *range(len(layer), len(layer) + len(passed)), end]
            layer.extend(passed)
            enters = bool(matrix[i, j] > 0)
            pipes.append(Pipe(boxes, enters == (start == i), j, enters))
        # The outside gets boxes too, or a product would seem to enter the node that lies beyond it.
        for j, (before, after) in enumerate(sides):
            if not (before and after):
                outside = len(layer)
                layer.append(layer[nodes + j] + (1 if before else -1))
                boxes = sorted([nodes + j, outside], key=layer.__getitem__)
                pipes.append(Pipe(boxes, False, j, True, outside))
        layers = [[box for box, k in enumerate(layer) if k == at] for at in sorted(set(layer))]
        return cls(_untangled(layers, _links(pipes)), pipes)

    def across(self, sizes: Sequence[float], gap: float) -> Array:
        """Return the middle of each box across the flow, with the pipes as straight as they go."""
        links, count = _links(self.pipes), len(sizes)
        rows, limits = [], []
        # The unknowns are the middles, each link's rise, and the width of the whole.
        unknowns = np.eye(count + len(links) + 1)
        for k, (a, b) in enumerate(links):
            rise = unknowns[a] - unknowns[b]
            rows += [rise - unknowns[count + k], -rise - unknowns[count + k]]
            limits += [0.0, 0.0]
        for layer in self.layers:
            for a, b in itertools.pairwise(layer):
                rows.append(unknowns[a] - unknowns[b])
                limits.append(-(sizes[a] + sizes[b]) / 2 - gap)
            rows.append(unknowns[layer[-1]] - unknowns[-1])
            limits.append(-sizes[layer[-1]] / 2)
        cost = np.r_[np.zeros(count), np.ones(len(links)), 3.0]
        bounds = [(size / 2, None) for size in sizes] + [(0, None)] * (len(links) + 1)
        # A splitter may lie anywhere between its branches. Halfway between the lowest and the
        # highest of the best layouts, it lies in the middle.
        nudge = np.r_[np.full(count, 1e-4), np.zeros(len(links) + 1)]
        ends = [
            optimize.linprog(cost + sign * nudge, np.array(rows), limits, bounds=bounds).x
            for sign in (1, -1)
        ]
        return np.mean(ends, axis=0)[:count]


def _flow_order(matrix: Array) -> list[int]:
    """Order the nodes so that few streams run backwards, starting from the feeds."""
    feeds_into = (matrix < 0).astype(int) @ (matrix > 0).T.astype(int)  # from row to column
    is_fed = (matrix[:, ~(matrix < 0).any(axis=0)] > 0).any(axis=1)
    order: list[int] = []
    left = list(range(len(matrix)))
    while left:
        waiting = feeds_into[left].sum(axis=0)  # inflows that would have to run backwards
        onward = feeds_into[:, left].sum(axis=1)
        is_reached = is_fed | feeds_into[order].any(axis=0)
        scores = [(waiting[i] > 0, not is_reached[i], waiting[i] - onward[i], i) for i in left]
        order.append(min(scores)[-1])
        left.remove(order[-1])
    return order


def _sides(column: Array, place: Indices) -> tuple[list[int], list[int]]:
    """Return the nodes to draw before a stream, and those to draw after it."""
    nodes = sorted(np.flatnonzero(column).tolist(), key=lambda i: place[i])
    if (column >= 0).all():
        return [], nodes
    before = list(itertools.takewhile(lambda i: column[i] * column[nodes[0]] > 0, nodes))
    return before, nodes[len(before) :]


def _levels(count: int, sides: Sequence[tuple[list[int], list[int]]]) -> list[int]:
    """Give each node a level beyond those before it, with the least length of pipe in all."""
    pairs = [pair for before, after in sides for pair in itertools.product(before, after)]
    if not pairs:
        return [0] * count
    lengths = np.array([np.eye(count)[b] - np.eye(count)[a] for a, b in pairs])
    best = optimize.linprog(lengths.sum(axis=0) + 1e-4, -lengths, -np.ones(len(pairs)))
    return [round(level) for level in best.x]


def _links(pipes: Sequence[Pipe]) -> list[tuple[int, int]]:
    return [link for pipe in pipes for link in itertools.pairwise(pipe.boxes)]


def _untangled(layers: list[list[int]], links: Sequence[tuple[int, int]]) -> list[list[int]]:
    """Sort each layer by where its boxes' neighbours are, to and fro, and keep the best order."""
    earlier: dict[int, list[int]] = {box: [] for layer in layers for box in layer}
    later: dict[int, list[int]] = {box: [] for box in earlier}
    for a, b in links:
        later[a].append(b)
        earlier[b].append(a)

    tried = []
    for sweep in range(SWEEPS):
        layers = [list(layer) for layer in layers]
        neighbours, step = (later, -1) if sweep % 2 else (earlier, 1)
        for passed, layer in itertools.pairwise(layers[::step]):
            if sweep % 4 > 1:
                layer.reverse()  # so that ties fall the other way
            _sort(layer, passed, neighbours)
        tried.append(layers)
    return min(tried, key=lambda layers: _crossings(layers, later))


def _sort(layer: list[int], passed: list[int], neighbours: Mapping[int, list[int]]) -> None:
    """Sort the boxes that have neighbours in the layer just passed. The others stay put."""
    slots = [k for k, box in enumerate(layer) if neighbours[box]]
    moved = sorted(
        (layer[k] for k in slots),
        key=lambda box: float(np.mean([passed.index(other) for other in neighbours[box]])),
    )
    for k, box in zip(slots, moved, strict=True):
        layer[k] = box


def _crossings(layers: list[list[int]], later: Mapping[int, list[int]]) -> int:
    count = 0
    for first, second in itertools.pairwise(layers):
        ends = [(k, second.index(b)) for k, a in enumerate(first) for b in later[a]]
        count += sum((a - c) * (b - d) < 0 for (a, b), (c, d) in itertools.combinations(ends, 2))
    return count
