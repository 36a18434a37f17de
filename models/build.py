"""Write the simulation designs and the NLSF look-alike into this folder: python models/build.py"""

from pathlib import Path

import numpy as np

import fmab_jax as fmab

HERE = Path(__file__).parent
SEED = 2010
SEPARATION = 6.0  # Mahalanobis distance between centres; 5.9 to 8.5 in the printed design

# Cagnone and Viroli's design with two factors and three components, as printed.
PRINTED = fmab.Params(
    np.array([0.45, -0.99, 0.11, -1.09, -1.57, -0.35, 0.23, 0.33, 0.35, 1.47]),
    np.array(
        [
            [2.16, 3.21, 2.06, 3.48, 2.86, 0.03, 0.07, 0.50, 0.47, 0.44],
            [0.00, 0.26, 0.43, 0.16, 0.19, 2.25, 2.22, 2.42, 2.25, 3.68],
        ]
    ).T,
    np.array([0.3, 0.3, 0.4]),
    np.array([[-1.19, 0.77], [1.20, 0.76], [-0.01, -1.15]]),
    np.array(
        [[0.17, 0.08, 0.08, 0.14], [0.16, -0.08, -0.08, 0.12], [0.1, -0.01, -0.01, 0.09]]
    ).reshape(3, 2, 2),
)

# Their NLSF estimates: two loadings, then the weighted loadings of the three groups.
NLSF = {
    "w1q13a": (-1.62, 0.00, 1.29, -0.81, -0.40),
    "w1q13b": (-2.18, 0.03, 1.74, -1.07, -0.58),
    "w1q13c": (-4.74, 0.18, 3.80, -2.30, -1.38),
    "w1q13d": (-5.76, 0.43, 4.66, -2.71, -1.94),
    "w1q13e": (-1.74, -0.06, 1.37, -0.89, -0.35),
    "w1q13f": (-1.12, -0.25, 0.83, -0.65, 0.04),
    "w1q13g": (-1.59, -0.37, 1.17, -0.92, 0.07),
    "w1q13h": (-1.45, -0.10, 1.12, -0.76, -0.23),
    "w1q13i": (-1.52, -1.56, 0.85, -1.32, 1.58),
    "w1q13j": (-8.66, 1.72, 7.27, -3.69, -4.26),
    "w1q13k": (-1.91, -0.23, 1.46, -1.03, -0.18),
    "w1q13l": (-0.81, -0.85, 0.45, -0.71, 0.86),
    "w1q14a": (-0.75, -2.06, 0.12, -1.12, 2.38),
    "w1q14b": (-0.78, -2.00, 0.16, -1.11, 2.30),
    "w1q14c": (-1.36, -3.10, 0.37, -1.80, 3.53),
    "w1q14d": (-2.41, -5.08, 0.75, -3.04, 5.74),
    "w1q14e": (-3.58, -6.37, 1.38, -4.09, 7.06),
    "w1q14f": (-2.44, -3.39, 1.15, -2.44, 3.63),
    "w1q14g": (-1.93, -2.62, 0.93, -1.91, 2.79),
    "w1q14h": (-2.08, -2.34, 1.11, -1.88, 2.40),
    "w1q14i": (-0.85, -1.56, 0.32, -0.99, 1.74),
}


def drawn(q: int, k: int) -> fmab.Params:
    """A design by the paper's recipe: 10 items, near-simple structure, standardised factors."""
    rng = np.random.default_rng([SEED, q, k])
    intercepts = rng.uniform(-3, 3, 10).round(2)
    loadings = rng.uniform(0, 0.5, (10, q))
    loadings[np.arange(10), np.arange(10) * q // 10] = rng.uniform(2, 4, 10)
    weights = np.array({1: [1.0], 2: [0.4, 0.6], 3: [0.3, 0.3, 0.4]}[k])

    # Spreads and correlations in the printed design's range, around unit variance.
    deviations = np.sqrt(rng.uniform(0.7, 1.3, (k, q)))
    upper = np.triu(rng.uniform(-0.45, 0.45, (k, q, q)), 1)
    covariances = (upper + upper.mT + np.eye(q)) * deviations[:, :, None] * deviations[:, None, :]
    means = np.zeros((k, q))
    if q == 1 or k < 3:
        means[:, 0] = np.arange(k)
    else:
        means[:, :2] = [[0, 0], [1, 0], [0.5, 0.75**0.5]]
    means = SEPARATION * (means - weights @ means) @ np.linalg.qr(rng.normal(size=(q, q)))[0]

    total = np.tensordot(weights, covariances, 1) + (means.T * weights) @ means
    values, axes = np.linalg.eigh(total)
    whiten = (axes / np.sqrt(values)) @ axes.T
    mixture = weights, means @ whiten, whiten @ covariances @ whiten
    return fmab.Params(intercepts, np.tril(loadings).round(2), *mixture)


def nlsf() -> fmab.Params:
    """Means follow from Λμ, and weights from E z = 0. The rest is our choice."""
    table = np.array(list(NLSF.values()))
    loadings = table[:, :2]
    means = np.linalg.lstsq(loadings, table[:, 2:])[0].T
    weights = np.linalg.solve(np.vstack([means.T, np.ones(3)]), [0, 0, 1])
    within = np.eye(2) - (means.T * weights) @ means  # one matrix, which makes Var z = I
    # Thresholds rise evenly from 0 to 1.4 standard deviations, shuffled over the items.
    thresholds = np.random.default_rng(SEED).permutation(np.linspace(0, 1.4, len(table)))
    intercepts = (-thresholds * np.sqrt((loadings**2).sum(1) + np.pi**2 / 3)).round(2)
    return fmab.Params(intercepts, loadings, weights, means, np.array([within] * 3))


def models() -> dict[str, fmab.Fit]:
    """Every model that this script writes, by the name of its file."""
    result = {}
    for q, k in [(1, 2), (1, 3), (2, 2), (2, 3), (3, 2), (3, 3), (2, 1)]:
        printed = (q, k) == (2, 3)
        source = "as printed by" if printed else "drawn by us from the recipe of"
        note = f"A simulation design, {source} Cagnone and Viroli."
        result[f"design-q{q}-k{k}"] = fmab.Fit.from_params(
            PRINTED if printed else drawn(q, k), notes=[note]
        )
    note = (
        "Simulated look-alike of the NLSF model. The loadings are Cagnone and Viroli's; means and "
        "weights follow from their tables; intercepts and covariances are our choice."
    )
    return result | {
        "nlsf-simulated": fmab.Fit.from_params(nlsf(), item_names=list(NLSF), notes=[note])
    }


if __name__ == "__main__":
    for name, model in models().items():
        model.save(HERE / f"{name}.json")
