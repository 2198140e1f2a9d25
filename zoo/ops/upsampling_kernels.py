"""The functions of `upsampling`, compiled."""

import numpy as np

from zoo.ops.compiling import kernel


@kernel
def _neighbours(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    before = np.floor(positions)
    return before.astype(np.int64), np.ceil(positions).astype(np.int64), (positions - before).astype(np.float32)


@kernel
def _mix(first: np.float32, second: np.float32, share: np.float32) -> np.float32:
    return first * (np.float32(1) - share) + second * share


@kernel
def upsample(cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Interpolate h×w×K cells to float32 H×W×K logits."""
    (tops, bottoms, down), (lefts, rights, across) = _neighbours(rows), _neighbours(columns)
    logits = np.empty((len(rows), len(columns), cells.shape[2]), np.float32)
    for y in range(len(rows)):
        above, below = cells[tops[y]], cells[bottoms[y]]
        for x in range(len(columns)):
            left, right = lefts[x], rights[x]
            for k in range(cells.shape[2]):
                upper = _mix(above[left, k], above[right, k], across[x])
                logits[y, x, k] = _mix(upper, _mix(below[left, k], below[right, k], across[x]), down[y])
    return logits


@kernel
def upsample_labels(cells: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The uint8 H×W argmax of `upsample`. Where four cells agree, the pixels between them need no interpolation."""
    winners = np.zeros(cells.shape[:2], np.uint8)
    for y in range(cells.shape[0]):
        for x in range(cells.shape[1]):
            best = cells[y, x, 0]
            for k in range(1, cells.shape[2]):
                if cells[y, x, k] > best:
                    best, winners[y, x] = cells[y, x, k], k
    (tops, bottoms, down), (lefts, rights, across) = _neighbours(rows), _neighbours(columns)
    labels = np.empty((len(rows), len(columns)), np.uint8)
    for y in range(len(rows)):
        top, bottom = tops[y], bottoms[y]
        for x in range(len(columns)):
            left, right = lefts[x], rights[x]
            labels[y, x] = winners[top, left]
            if winners[top, left] == winners[top, right] == winners[bottom, left] == winners[bottom, right]:
                continue
            highest = np.float32(-np.inf)
            for k in range(cells.shape[2]):
                upper = _mix(cells[top, left, k], cells[top, right, k], across[x])
                logit = _mix(upper, _mix(cells[bottom, left, k], cells[bottom, right, k], across[x]), down[y])
                if logit > highest:
                    highest, labels[y, x] = logit, k
    return labels
