"""An SPQR network: a ReLU network whose softmax weighs M-splines into a conditional density on [0, 1].

A network is a flat float32 vector ``weights`` and an int64 array ``sizes``: inputs, *hidden, splines.
``pdf``, ``cdf`` and ``quantile`` are kernels. They take ``x`` of shape (n, inputs) and one value for each
row, and return float64. A row's result does not depend on the other rows, and NaN in a row gives NaN.
"""

from itertools import pairwise

import numpy as np

from xcalib.numerics.compiling import kernel
from xcalib.numerics.layers import forward, new_board
from xcalib.numerics.splines import mixture_cdf, mixture_pdf, mixture_quantile

_BLOCK_ROWS = 80  # a block's board stays in the first-level cache
_PDF, _CDF, _QUANTILE = np.arange(3)  # numba would compile once for each plain int


@kernel
def weight_count(sizes: np.ndarray) -> int:
    """The length of ``weights``."""
    count = 0
    for layer in range(len(sizes) - 1):
        count += (sizes[layer] + 1) * sizes[layer + 1]
    return count


def split_layers(weights: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Views of each layer as an (inputs + 1, outputs) matrix whose last line is the bias."""
    layers, offset = [], 0
    for inputs, outputs in pairwise(sizes):
        layers.append(weights[offset : offset + (inputs + 1) * outputs].reshape(inputs + 1, outputs))
        offset += layers[-1].size
    return layers


def initial_weights(sizes: np.ndarray, seed: int) -> np.ndarray:
    """Random weights whose density is close to uniform."""
    sizes = np.asarray(sizes, np.int64)
    weights = np.random.default_rng(seed).uniform(-1, 1, weight_count(sizes)).astype(np.float32)
    *hidden, output = split_layers(weights, sizes)
    for layer in hidden:
        layer *= np.sqrt(6 / len(layer))  # He et al. (2015)
        layer[-1] *= 0.1
    output *= 0.05 / np.sqrt(len(output))
    output[-1] = 0
    output[-1, [0, -1]] = np.log(0.5)  # the splines at the ends are half as wide
    return weights


@kernel
def _evaluate(
    weights: np.ndarray, sizes: np.ndarray, x: np.ndarray, values: np.ndarray, function: np.int64
) -> np.ndarray:
    if len(sizes) < 2 or len(weights) != weight_count(sizes):
        raise ValueError("weights does not match sizes")
    if x.shape[1] != sizes[0] or len(x) != len(values):
        raise ValueError("x needs one column for each input and one row for each value")
    result = np.empty(len(x))
    board = new_board(sizes.sum(), min(len(x), _BLOCK_ROWS))
    shares = board[len(board) - sizes[-1] :]
    for start in range(0, len(x), _BLOCK_ROWS):
        stop = min(start + _BLOCK_ROWS, len(x))
        block = x[start:stop]
        for row in range(len(block)):
            for i in range(block.shape[1]):
                board[i, row] = block[row, i]
        forward(weights, sizes, board, len(block))
        if function == _PDF:
            answers = mixture_pdf(shares, values[start:stop])
        elif function == _CDF:
            answers = mixture_cdf(shares, values[start:stop])
        else:
            answers = mixture_quantile(shares, values[start:stop])
        for row in range(len(block)):
            result[np.uint64(start + row)] = answers[row]
    return result


@kernel
def pdf(weights: np.ndarray, sizes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The density of each ``y`` given its row of ``x``."""
    return _evaluate(weights, sizes, x, y, _PDF)


@kernel
def cdf(weights: np.ndarray, sizes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The probability of a value below each ``y`` given its row of ``x``."""
    return _evaluate(weights, sizes, x, y, _CDF)


@kernel
def quantile(weights: np.ndarray, sizes: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The quantile at each level ``u`` given its row of ``x``."""
    return _evaluate(weights, sizes, x, u, _QUANTILE)
