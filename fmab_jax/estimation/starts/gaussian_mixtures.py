"""Gaussian mixtures by plain EM, as starts for profiles whose residuals correlate (NumPy).

Classes that assume independence spend themselves on the correlations, and start such a model badly.
"""

import numpy as np

_RIDGE = 1e-3  # added to the variances of standardised answers
_SMOOTHING = 1.0  # people with the pooled covariances, added to each class


def gaussian_mixtures(
    answers: np.ndarray,
    counts: np.ndarray,
    memberships: np.ndarray,
    *,
    pooled: bool,
    iterations: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The memberships (runs, k, people) after EM, and the classes' covariances (runs, k, p, p).

    `answers` (people, p) are standardised, with 0 in the gaps.
    """
    (runs, k, people), p = memberships.shape, answers.shape[1]
    rows, columns = np.triu_indices(p)
    design = np.column_stack([np.ones(people), answers, answers[:, rows] * answers[:, columns]])
    for _ in range(iterations + 1):
        memberships = memberships / memberships.sum(1, keepdims=True)
        sums = ((memberships * counts).reshape(-1, people) @ design).reshape(runs, k, -1)
        sizes, scatter = sums[..., :1] + 1e-9, np.empty((runs, k, p, p))
        means = sums[..., 1 : 1 + p] / sizes
        scatter[..., rows, columns] = scatter[..., columns, rows] = sums[..., 1 + p :]
        scatter -= sizes[..., None] * means[..., None] * means[..., None, :]
        common = scatter.sum(1, keepdims=True) / counts.sum()
        separate = (scatter + _SMOOTHING * common) / (sizes[..., None] + _SMOOTHING)
        covariances = np.broadcast_to(
            common if pooled else separate, separate.shape
        ) + _RIDGE * np.eye(p)

        precisions = np.linalg.inv(covariances)
        pulls = (precisions * means[..., None, :]).sum(-1)
        spread = np.linalg.slogdet(covariances)[1] + (pulls * means).sum(-1)
        squares = -precisions[..., rows, columns] * np.where(rows == columns, 0.5, 1)
        slopes = np.concatenate([np.log(sizes) - 0.5 * spread[..., None], pulls, squares], -1)
        logs = (slopes.reshape(runs * k, -1) @ design.T).reshape(runs, k, people)
        memberships = np.exp(logs - logs.max(1, keepdims=True))
    return memberships, covariances
