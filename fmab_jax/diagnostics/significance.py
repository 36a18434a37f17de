"""P-values that allow for a design's degrees of freedom, their adjustment, and their print."""

import math

import numpy as np

from fmab_jax.display import number


def f_form(statistic: float, df: int, design_df: float) -> tuple[float, float]:
    """Hotelling's T² as F, and F's denominator degrees of freedom; its numerator's are `df`.

    With ν degrees of freedom in the design, statistic · (ν − df + 1) / (ν · df) follows
    F(df, ν − df + 1). A design with ν < df cannot test so much at once, and gives NaN.
    """
    if not 1 <= df <= design_df:
        return math.nan, math.nan
    left = design_df - df + 1
    return statistic * left / (design_df * df), left


def p_value(statistic: float, df: int, design_df: float) -> float:
    """The upper tail of χ², or if the design's degrees of freedom are finite, of `f_form`."""
    from scipy.special import chdtrc, fdtrc

    if math.isinf(design_df):
        return float(chdtrc(df, statistic)) if df else math.nan
    f, left = f_form(statistic, df, design_df)
    return float(fdtrc(df, left, f))


def printed_header(design_df: float) -> tuple[str, ...]:
    """The names of the cells of `printed_test`."""
    return ("statistic", "df", "p") if math.isinf(design_df) else ("F", "df", "denominator df", "p")


def printed_test(statistic: float, df: int, design_df: float) -> tuple[str, ...]:
    """A test as the figures from which its p-value follows, and that p-value."""
    tail = number(p_value(statistic, df, design_df), 4)
    if math.isinf(design_df):
        return number(statistic, 2), str(df), tail
    f, left = f_form(statistic, df, design_df)
    return number(f, 2), str(df), number(left, 0), tail


def short(value: float, digits: int) -> str:
    """A statistic in print. A table of 60 items has 10¹⁸ cells, and statistics to match."""
    return f"{value:.3e}" if value >= 1e9 else number(value, digits)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjustment, which bounds the chance of any false alarm. NaN is no test."""
    tested = np.count_nonzero(~np.isnan(p_values))
    order, adjusted = np.argsort(p_values)[:tested], np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(tested, 0, -1)).clip(0, 1)
    return adjusted


def benjamini_hochberg(p_values: np.ndarray) -> np.ndarray:
    """SciPy has this too, but `scipy.stats` takes longer to import than most tests take to run."""
    order, adjusted = np.argsort(-p_values), np.empty(len(p_values))
    ranks = np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum.accumulate(p_values[order] * len(order) / ranks)
    return adjusted
