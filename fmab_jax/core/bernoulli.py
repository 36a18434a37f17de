"""All that is specific to a yes/no item: its log-probability, its derivatives and its sampler.

The log-probability of a whole answer pattern at a node is linear in the answers, so for all
patterns and nodes it is one matrix product, `design(patterns) @ log_table(predictor)`. The
probability itself is a product of rows of `chances`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr

from fmab_jax.core.matrices import Array, namespace

LINKS = {"logit": 1.0, "probit": 1.702}  # what one unit of the link is worth in logits


def design(patterns: Array, *, gaps: bool) -> Array:
    """Patterns (1 yes, 0 no, -1 missing) as rows [yes, missing, 1], or [yes, 1] without gaps."""
    xp = namespace(patterns)
    missing = [patterns < 0] if gaps else []
    columns = [patterns > 0, *missing, xp.ones_like(patterns[..., :1], dtype=bool)]
    return xp.concatenate(columns, axis=-1).astype(xp.int8)


def has_gaps(design: Array, items: int) -> bool:
    """Whether `design` has columns for missing answers."""
    return design.shape[-1] > items + 1


def log_odds_and_no(predictor: Array, link: str) -> tuple[Array, Array]:
    """log P(yes)/P(no) and log P(no) at the given linear predictors."""
    if link == "logit":
        return predictor, -_softplus(predictor)
    log_no = log_ndtr(-predictor)
    return log_ndtr(predictor) - log_no, log_no


def log_table(predictor: Array, log_mass: Array, link: str, *, gaps: bool) -> Array:
    """The right-hand factor for `design`, from predictors (p, nodes) and the nodes' log-masses."""
    log_odds, log_no = log_odds_and_no(predictor, link)
    missing = [-log_no] if gaps else []
    return jnp.concatenate([log_odds, *missing, (log_no.sum(0) + log_mass)[None]])


def answers(design: Array, items: int) -> Array:
    """The rows of `design` as 0 for no, 1 for yes and 2 for missing."""
    yes = design[:, :items]
    return yes + 2 * design[:, items:-1] if has_gaps(design, items) else yes


def chances(predictor: Array, link: str) -> Array:
    """Each item's P(no), each item's P(yes), and a row of ones, from predictors (p, nodes)."""
    no, yes = _logistic_pair(predictor) if link == "logit" else (ndtr(-predictor), ndtr(predictor))
    # XLA would fuse a concatenation with the `exp` above into a loop that it cannot vectorise.
    both = jnp.where(np.array([True, False])[:, None, None], no, yes).reshape(-1, no.shape[1])
    return jax.lax.pad(both, np.ones((), both.dtype), [(0, 1, 0), (0, 0, 0)])


def chance_rows(item: np.ndarray, answer: np.ndarray, items: int) -> np.ndarray:
    """The rows of `chances` for `answers`. A gap, or an item past the last, gets the ones."""
    return np.where((answer < 2) & (item < items), answer * items + item, 2 * items).astype("int32")


def split(columns: Array, items: int) -> tuple[Array, Array]:
    """Yes and answered, each with `items` rows, from anything with a row per design column."""
    yes, total = columns[:items], columns[-1:]
    answered = total - columns[items:-1] if has_gaps(columns.T, items) else total
    return yes, jnp.broadcast_to(answered, yes.shape)


def has_linear_log_odds(link: str) -> bool:
    """Whether the log-odds are the predictor itself, so that their slope is 1 at every node."""
    return link == "logit"


def slopes(predictor: Array, link: str) -> tuple[Array, Array]:
    """The derivatives of `log_odds_and_no` with respect to the predictor."""
    ones = jnp.ones_like(predictor)
    if link == "logit":
        return ones, -_logistic_pair(predictor)[1]
    return jax.jvp(lambda x: log_odds_and_no(x, link), (predictor,), (ones,))[1]


def newton_terms(
    predictor: Array, yes: Array, answered: Array, link: str
) -> tuple[Array, Array, Array]:
    """The log-likelihood of expected counts, its slope and its Fisher information, cell by cell."""
    log_odds, log_no = log_odds_and_no(predictor, link)
    odds_slope, no_slope = slopes(predictor, link)
    return (
        yes * log_odds + answered * log_no,
        yes * odds_slope + answered * no_slope,
        -answered * no_slope * (odds_slope + no_slope),
    )


def probability(predictor: Array, link: str) -> Array:
    """P(yes) at the given linear predictors, in NumPy for NumPy input."""
    if isinstance(predictor, jax.Array):
        return jax.nn.sigmoid(predictor) if link == "logit" else ndtr(predictor)
    from scipy import special

    return special.expit(predictor) if link == "logit" else special.ndtr(predictor)


def draw(uniform: Array, predictor: Array, link: str) -> Array:
    """Answers (0 or 1) from uniform random numbers of the predictors' shape."""
    return (uniform < probability(predictor, link)).astype(np.int8)


def standardized_loadings(loadings: Array, link: str, correlations: Array) -> np.ndarray:
    """Loadings of the continuous response behind each item, scaled to unit variance."""
    residual = math.pi**2 / 3 if link == "logit" else 1.0
    explained = ((loadings @ correlations) * loadings).sum(1, keepdims=True)
    return loadings / np.sqrt(explained + residual)


def _logistic_pair(x: Array) -> tuple[Array, Array]:
    """1 / (1 + eˣ) and 1 / (1 + e⁻ˣ), each to full relative precision, from one `exp`."""
    odds = jnp.exp(jnp.minimum(-x, 0.95 * math.log(jnp.finfo(x.dtype).max)))
    yes = 1 / (1 + odds)
    return odds * yes, yes


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    """log(1 + eˣ). It compiles to far fewer operations than `jax.nn.softplus`."""
    return jnp.maximum(x, 0) + jnp.log(1 + jnp.exp(-jnp.abs(x)))


_softplus.defjvps(lambda tangent, _, x: tangent * jax.lax.logistic(x))
