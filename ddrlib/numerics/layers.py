"""The five layers of an autoassociative network (Bai 2006, chapter VI, Fig. 1).

They are the input, mapping, bottleneck, demapping and output layers. `sizes` counts their working
neurons. Each has a bias neuron too, which is always 1 and comes first; the last layer's is idle.
`weights` holds their matrices one after another, and `neurons` their values. Samples are columns,
so one sample and a training set are alike.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ddrlib.checks import Array, Indices, whole
from ddrlib.numerics.compiling import Job, compilable, is_at_once, kernel
from ddrlib.numerics.linalg import assign

SIGMOID = (1, 3)  # the mapping and demapping layers; the other two are linear


@compilable
def new_neurons(sizes: Indices, samples: int) -> Array:
    """Return a row for each neuron of each layer. The bias neurons have their value."""
    return np.ones((sizes.sum() + 5, samples))


@compilable
def working(sizes: Indices, neurons: Array, layer: int) -> Array:
    """Return a layer's rows, without its bias neuron."""
    return _with_bias(sizes, neurons, layer)[1:]


@kernel(compile_time=2)
def forward(sizes: Indices, weights: Array, neurons: Array) -> None:
    """Fill in the values of the layers above the inputs."""
    for layer in range(1, 5):
        values = _matrix(sizes, weights, layer) @ _with_bias(sizes, neurons, layer - 1)
        if layer in SIGMOID:
            np.tanh(values, values)  # in place
        assign(working(sizes, neurons, layer), values)


@kernel(compile_time=2)
def backward(sizes: Indices, weights: Array, neurons: Array, slope: Array, gradient: Array) -> None:
    """Fill in a cost's `gradient` in the weights, given its `slope` in the outputs."""
    for layer in range(4, 0, -1):
        if layer in SIGMOID:
            values = working(sizes, neurons, layer).ravel()
            slope = (slope.ravel() * (1 - values * values)).reshape(slope.shape)
        assign(_matrix(sizes, gradient, layer), slope @ _with_bias(sizes, neurons, layer - 1).T)
        if layer > 1:
            slope = (_matrix(sizes, weights, layer).T @ slope)[1:]


class Batch:
    """A network at work on fixed inputs, with whatever weights a search tries."""

    def __init__(self, sizes: Indices, inputs: Array) -> None:
        self._sizes, self._neurons = sizes, new_neurons(sizes, inputs.shape[1])
        working(sizes, self._neurons, 0)[:] = inputs
        self._forward, self._backward = Job(forward, sizes), Job(backward, sizes)
        # A search magnifies the last digits, so the clock must not decide when it is compiled.
        self._forward.can_compile = self._backward.can_compile = is_at_once()

    def outputs(self, weights: Array) -> Array:
        """Return the output layer, which the next call overwrites."""
        self._forward(weights, self._neurons)
        return working(self._sizes, self._neurons, 4)

    def gradient(self, weights: Array, slope: Array) -> Array:
        """Return a cost's gradient, given its `slope` in the `outputs` for these weights."""
        gradient = np.empty(len(weights))
        self._backward(weights, self._neurons, np.ascontiguousarray(slope), gradient)
        return gradient


@compilable
def _with_bias(sizes: Indices, neurons: Array, layer: int) -> Array:
    first = 0
    for below in range(layer):
        first += sizes[below] + 1
    return neurons[first : first + sizes[layer] + 1]


@compilable
def _matrix(sizes: Indices, weights: Array, layer: int) -> Array:
    """Return the weights into a layer, a row for each neuron."""
    first = 0
    for below in range(layer - 1):
        first += (sizes[below] + 1) * sizes[below + 1]
    rows, columns = sizes[layer], sizes[layer - 1] + 1
    return weights[first : first + rows * columns].reshape(rows, columns)


def working_neurons(hidden: Sequence[int]) -> list[int]:
    """Check the sizes of the three hidden layers, and return them without their bias neurons."""
    if len(hidden) != 3:
        raise ValueError(f"hidden must give the sizes of three layers, not {hidden!r}")
    return [whole(n, "a hidden layer, with its bias neuron,", least=2) - 1 for n in hidden]


def random_weights(sizes: Indices, rng: np.random.Generator) -> Array:
    """Draw first weights that keep every neuron near its linear range."""
    layers = itertools.pairwise(sizes.tolist())
    return np.concatenate([rng.normal(0, 0.5 / np.sqrt(n + 1), m * (n + 1)) for n, m in layers])
