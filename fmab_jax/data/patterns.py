"""Coded answers -> distinct patterns with their total weights."""

import numpy as np

YES, NO, MISSING = 1, 0, -1


def distinct_rows(answers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in lexicographic order, and the index of each row among them.

    A row is read as a number in base 3. When that would overflow 64 bits, the number so far is
    replaced by its rank, so the work space is one integer a row however many items there are.
    """
    n_rows = len(answers)
    key, span = np.zeros(n_rows, np.uint64), 1
    for column in answers.T:
        if span * 3 > 2**64:
            ranks, span = _ranks(key, span)
            key = ranks.astype(np.uint64)
        key *= np.uint64(3)
        key += (column - MISSING).astype(np.uint8)
        span *= 3
    row_pattern, n_patterns = _ranks(key, span)
    example = np.empty(n_patterns, np.intp)
    example[row_pattern] = np.arange(n_rows)
    patterns = np.empty((n_patterns, answers.shape[1]), np.int8, order="F")
    for j, column in enumerate(answers.T):
        patterns[:, j] = column[example]
    return np.ascontiguousarray(patterns), row_pattern


def _ranks(key: np.ndarray, span: int) -> tuple[np.ndarray, int]:
    """Dense ranks of keys below `span`, and how many distinct keys there are."""
    if span <= 4 * len(key):
        slots = key.view(np.int64)
        present = np.zeros(span, bool)
        present[slots] = True
        return (np.cumsum(present) - 1)[slots], int(present.sum())
    distinct, ranks = np.unique(key, return_inverse=True)
    return ranks, len(distinct)


def total_weights(row_pattern: np.ndarray, weights: np.ndarray, n_patterns: int) -> np.ndarray:
    """Each pattern's weight, added smallest first so that the rows' order cannot move a bit."""
    if not np.array_equal(weights, np.floor(weights)):
        order = np.argsort(weights)
        row_pattern, weights = row_pattern[order], weights[order]
    return np.bincount(row_pattern, weights, minlength=n_patterns)
