"""P-values of Wald and score statistics, whose covariance may come from a few clusters."""

import math

import numpy as np


def p_value(statistic: float, df: int, design_df: float) -> float:
    """The upper tail of χ², or if the design's degrees of freedom ν are finite, of Hotelling's T².

    Then statistic · (ν − df + 1) / (ν · df) follows F(df, ν − df + 1). A design with ν < df cannot
    test so much at once, and gives NaN.
    """
    from scipy.special import chdtrc, fdtrc

    if not 1 <= df <= design_df:
        return math.nan
    if math.isinf(design_df):
        return float(chdtrc(df, statistic))
    left = design_df - df + 1
    return float(fdtrc(df, left, statistic * left / (design_df * df)))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjustment, which bounds the chance of any false alarm. NaN is no test."""
    tested = np.count_nonzero(~np.isnan(p_values))
    order, adjusted = np.argsort(p_values)[:tested], np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(tested, 0, -1)).clip(0, 1)
    return adjusted
