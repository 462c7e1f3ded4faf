"""Find which axis of an array is which."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from nls_fem.io.names import meaning
from nls_fem.runtime.errors import InputError


def in_order(
    path: Path, array: np.ndarray, sizes: Mapping[str, int], labels: Sequence[str] = ()
) -> tuple[np.ndarray, list[str]]:
    """The array with its axes in the order of `sizes`, and a note if that order was assumed.

    The file's `labels` of the axes decide first, and then their lengths. Of the orders that are
    left, the one nearest to that of `sizes` is taken.
    """
    names = list(sizes)
    said = [meaning(label.lower()) for label in labels] if len(labels) == array.ndim else []
    orders = [
        order
        for order in itertools.permutations(range(array.ndim))
        if [array.shape[k] for k in order] == list(sizes.values())
        and all(
            said[k] == name or said[k] not in names
            for name, k in zip(names, order, strict=True)
            if said
        )
    ]
    if not orders:
        labelled = f" and the axes {list(labels)}" if any(labels) else ""
        raise InputError(
            f"{path}: the values have the shape {array.shape}{labelled}, which is not "
            f"{' × '.join(names)}, {tuple(sizes.values())}, in any order."
        )
    assumed = " × ".join(names[k] for k in np.argsort(orders[0]))
    note = (
        f"{path.name}: some axes are equally long, so the values were taken as {assumed}. If they "
        "are stored in another order, transpose them, or the result is a mirror image."
    )
    return array.transpose(orders[0]), [note] * (len(orders) > 1)
