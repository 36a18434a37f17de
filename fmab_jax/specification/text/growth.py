"""The model text of a growth curve."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from fmab_jax import limits
from fmab_jax.errors import ModelError
from fmab_jax.options import whole_number
from fmab_jax.specification.text.syntax import SAME_THRESHOLDS, SETTING_MARK
from fmab_jax.specification.text.tokens import quoted

_FACTORS = ("intercept", "slope", "quadratic", "cubic")


def growth(times: Mapping[str, float] | Any, degree: int = 1) -> str:
    """Write the text of a polynomial growth model, to give to `fit` or `select` as `model`.

    Its factors are called intercept, slope, quadratic and cubic. It serves continuous, yes/no,
    ordinal and count outcomes alike. With `components`, it is a growth mixture, and with
    `covariance="zero"` too, latent class growth analysis. Lines may be added to it.

    Args:
        times: a dict from each occasion's column to its time, or a list of columns at the times
            0, 1, 2 and so on. The intercept is the level at time 0.
        degree: 0 for no change, 1 for a line, 2 for a parabola, and so on.

    Examples:
        >>> import fmab_jax as fmab
        >>> print(fmab.growth({"y1": 0, "y2": 1, "y3": 3}), end="")
        intercept =~ 1*y1 + 1*y2 + 1*y3
        slope =~ 0*y1 + 1*y2 + 3*y3
        intercept + slope ~ 1
        y1 + y2 + y3 ~ 0*1
        # fmab: same_thresholds = y1 + y2 + y3
    """
    times = _checked(times)
    degree = whole_number("degree", degree, least=0, most=limits.MAX_FACTORS - 1)
    if (distinct := len(set(times.values()))) <= degree:
        raise ModelError(
            f"A curve of degree {degree} needs {degree + 1} different times; got {distinct}."
        )
    factors = [_FACTORS[d] if d < len(_FACTORS) else f"power{d}" for d in range(degree + 1)]
    items = " + ".join(map(quoted, times))
    lines = [
        f"{factor} =~ " + " + ".join(f"{t**d:z.15g}*{quoted(name)}" for name, t in times.items())
        for d, factor in enumerate(factors)
    ]
    lines += [f"{' + '.join(factors)} ~ 1", f"{items} ~ 0*1"]
    return "\n".join([*lines, f"{SETTING_MARK} {SAME_THRESHOLDS} = {items}", ""])


def _checked(times: Any) -> dict[str, float]:
    if isinstance(times, list | tuple) and all(isinstance(name, str) for name in times):
        if len(set(times)) < len(times):
            raise ModelError("times names a column twice. Name each once.")
        times = {name: time for time, name in enumerate(times)}
    if not hasattr(times, "items"):
        raise ModelError(
            "times must be a dict from columns to their times, such as {'y1': 0, 'y2': 3}, "
            f"or a list of columns; got {times!r}."
        )
    for name, time in times.items():
        if not isinstance(time, Real) or not abs(float(time)) < limits.MAX_TIME:
            raise ModelError(
                f"The time of {name!r} must be a number within ±{limits.MAX_TIME:,}; got {time!r}."
            )
    return {str(name): float(time) for name, time in times.items()}
