"""Projected L-BFGS on nonnegative weights, a step at a time, so that a prover can pause.

The weights and the gradients are in single precision, which halves the time. Any weights are valid ones.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.blas import saxpy

from ....core.arrays import Array
from .eigenvalue_model import Spectrum

_MEMORY = 5
_LENGTHS = 0.3 ** np.arange(8)  # of a step, as they are tried
_ENOUGH = 1e-4  # of the fall that the gradient predicts


def descent(spectrum_at: Callable[[Array], Spectrum], weights: Array) -> Iterator[tuple[Array, Spectrum]]:
    """Each iterate. It ends when no step lowers the soft eigenvalue."""
    weights = weights.astype(np.float32)
    here = spectrum_at(weights)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    while True:
        yield weights, here
        is_free = (weights > 0) | (here.gradient < 0)
        direction, shares = here.gradient * is_free, []
        for move, change, bend in reversed(history):
            shares.append(move @ direction / bend)
            direction = saxpy(change, direction, a=-shares[-1])
        if history:
            direction *= history[-1][2] / (history[-1][1] @ history[-1][1])
        else:
            direction *= 0.1 / (np.linalg.norm(direction) or 1.0)
        for (move, change, bend), share in zip(history, reversed(shares), strict=True):
            direction = saxpy(move, direction, a=share - change @ direction / bend)
        direction *= is_free
        for length in _LENGTHS:
            trial = np.maximum(saxpy(direction, weights.copy(), a=-length), 0.0)
            there, move = spectrum_at(trial), trial - weights
            if there.soft < here.soft + _ENOUGH * min(float(here.gradient @ move), 0.0):
                break
        else:
            return
        change = there.gradient - here.gradient
        change *= move != 0
        if (bend := float(move @ change)) > 0 and change @ change > 0:
            history.append((move, change, bend))
        weights, here = trial, there
