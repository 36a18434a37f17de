"""How many people stand behind survey weights, and Kish's design effect of those weights."""

import numpy as np

from fmab_jax.data import Data


def head_counts(data: Data) -> np.ndarray:
    """How many people gave each pattern: a survey weight does not make a respondent several."""
    if data.weight_type != "survey":
        return data.counts
    return np.bincount(data.row_pattern, data.row_weights > 0, len(data.counts))


def squared_weights(data: Data) -> np.ndarray:
    """Each pattern's sum of squared weights over people: a count stands for people of weight 1."""
    if data.weight_type != "survey":
        return data.counts
    return np.bincount(data.row_pattern, data.row_weights**2, len(data.counts))


def design_effect(data: Data) -> float:
    """Kish's: how much unequal weights inflate a variance, if they are unrelated to the answers."""
    return float(squared_weights(data).sum() / data.n)
