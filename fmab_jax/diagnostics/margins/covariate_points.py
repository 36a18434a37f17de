"""The spread of the people's covariates, in the few numbers that M2 needs of it (NumPy)."""

import heapq

import numpy as np

_FLAT = 1e-10  # a variance, in standard units


def whitening(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `x` (people, columns), and rows that give uncorrelated scores of variance 1.

    There are fewer rows than columns if some do not vary among these people.
    """
    centre = weights @ x / weights.sum()
    variances, axes = np.linalg.eigh(((x - centre).T * weights) @ (x - centre) / weights.sum())
    return centre, (axes[:, variances > _FLAT] / np.sqrt(variances[variances > _FLAT])).T


def representatives(x: np.ndarray, weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` points and their weights, with the mean and covariance of distinct rows `x`.

    The most scattered cluster is halved again and again, and the clusters' means are then stretched
    to make up for the spread within them.
    """
    if len(x) <= most:
        return x, weights
    centre, axes = whitening(x, weights)
    scores = (x - centre) @ axes.T

    def cluster(rows: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray, np.ndarray]:
        mean = weights[rows] @ scores[rows] / weights[rows].sum()
        scatter = weights[rows] @ (scores[rows] - mean) ** 2
        lower = (scores[rows] < mean)[:, scatter.argmax()]
        return -scatter.sum() * (0 < lower.sum() < len(rows)), rows[0], rows, mean, lower

    clusters = [cluster(np.arange(len(x)))]
    while len(clusters) < most and clusters[0][0] < 0:
        _, _, rows, _, lower = heapq.heappop(clusters)
        heapq.heappush(clusters, cluster(rows[lower]))
        heapq.heappush(clusters, cluster(rows[~lower]))
    sizes = np.array([weights[rows].sum() for _, _, rows, _, _ in clusters])
    roots = np.sqrt(sizes / sizes.sum())[:, None]
    left, _, right = np.linalg.svd(roots * [c[3] for c in clusters], full_matrices=False)
    return centre + (left @ right / roots) @ np.linalg.pinv(axes).T, sizes
