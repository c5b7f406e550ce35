"""Runs the layout network. `training/` makes its weights, and holds the same pass in PyTorch."""

import functools
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rtemg.engine.layout.design import LAYERS
from rtemg.engine.numeric.jit import allocating_kernel, direct

Singles = NDArray[np.float32]

WEIGHTS = Path(__file__).with_name("weights.npz")


@functools.cache
def _weights() -> dict[str, Singles]:
    with np.load(WEIGHTS, allow_pickle=False) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}


def forward(inputs: Singles) -> tuple[Singles, Singles]:
    """(POINTS, columns) and the verdicts, from (POINTS, INPUTS)."""
    weights = _weights()

    def layer(name: str, x: Singles, least: float = 0.0) -> Singles:
        return direct(_convolve)(x, weights[name], weights[name + "_bias"], LAYERS[name][3], least)

    levels = [layer("down0", inputs)]
    for k in (1, 2, 3):
        x = layer(f"down{k}", levels[-1])
        levels.append(x + layer(f"level{k}", x))
    x = layer("down4", levels[-1])
    summary = layer("summary", x.reshape(1, -1))
    summary += layer("thought", summary)
    x += layer("context", summary, -np.inf)
    for k in (4, 3, 2, 1):
        x = layer(f"up{k}", x).repeat(2, axis=0) + levels[k - 1]
    return layer("points", layer("up0", x), -np.inf), layer("verdicts", summary, -np.inf)[0]


@allocating_kernel
def _convolve(x: Singles, weights: Singles, biases: Singles, stride: int, least: float) -> Singles:
    """A zero-padded convolution over the rows of `x`, raised to at least `least`.

    It is not left to BLAS, whose threads would wake in the path of the feedback. Four outputs at two places
    share their loads; every layer has a multiple of four outputs.
    """
    (points, size), (outputs, width) = x.shape, weights.shape
    count, margin = points // stride, (width - size) // 2
    padded, out = (
        np.zeros((points + stride) * size + width, np.float32),
        np.empty((count + 1, outputs), np.float32),
    )
    for t in range(points):
        for k in range(size):
            padded[np.uint64(margin + t * size + k)] = x[t, k]
    for t in range(0, count, 2):
        now, then = padded[t * stride * size :], padded[(t + 1) * stride * size :]
        for o in range(0, outputs, 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = np.float32(0.0)
            for k in range(width):
                w0, w1, w2, w3 = weights[o, k], weights[o + 1, k], weights[o + 2, k], weights[o + 3, k]
                a, b = now[k], then[k]
                a0, a1, a2, a3 = a0 + a * w0, a1 + a * w1, a2 + a * w2, a3 + a * w3
                b0, b1, b2, b3 = b0 + b * w0, b1 + b * w1, b2 + b * w2, b3 + b * w3
            out[t, o], out[t, o + 1], out[t, o + 2], out[t, o + 3] = a0, a1, a2, a3
            out[t + 1, o], out[t + 1, o + 1], out[t + 1, o + 2], out[t + 1, o + 3] = b0, b1, b2, b3
    for t in range(count):
        for o in range(outputs):
            value = out[t, o] + biases[o]
            out[t, o] = value if value > least else least
    return out[:count]
