"""Factor mixture analysis for yes/no data, in JAX.

The names in `__all__` are the public API. Each is imported when it is first used, so that
`import fmab_jax` is quick and loads none of NumPyro, ArviZ, Matplotlib and scikit-learn.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fmab_jax.assessment.goodness import goodness_of_fit as goodness_of_fit
    from fmab_jax.assessment.likelihood_ratio import bootstrap_lrt as bootstrap_lrt
    from fmab_jax.assessment.selection import select as select
    from fmab_jax.core.params import Params as Params
    from fmab_jax.core.prior import Prior as Prior
    from fmab_jax.core.pure import log_likelihood as log_likelihood
    from fmab_jax.core.simulation import simulate as simulate
    from fmab_jax.data import (
        Data as Data,
        gss_abortion as gss_abortion,
        read as read,
        verbal_aggression as verbal_aggression,
    )
    from fmab_jax.errors import (
        DataError as DataError,
        FmabError as FmabError,
        FmabWarning as FmabWarning,
        ModelError as ModelError,
        ModelFileError as ModelFileError,
    )
    from fmab_jax.estimation.fitting import fit as fit
    from fmab_jax.estimation.result import Fit as Fit
    from fmab_jax.estimation.storage import load as load
    from fmab_jax.estimator import FactorMixture as FactorMixture
    from fmab_jax.inference.information import standard_errors as standard_errors
    from fmab_jax.inference.interpretation import (
        item_parameters as item_parameters,
        rotate as rotate,
    )
    from fmab_jax.inference.mcmc import (
        FactorMixtureDistribution as FactorMixtureDistribution,
        SamplingPrior as SamplingPrior,
        posterior_memberships as posterior_memberships,
        predictive_check as predictive_check,
        sample as sample,
    )
    from fmab_jax.inference.resampling import bootstrap as bootstrap
    from fmab_jax.inference.three_step import (
        distal_outcomes as distal_outcomes,
        membership_covariates as membership_covariates,
    )
    from fmab_jax.reporting import plots as plots
    from fmab_jax.reporting.html_report import report as report

__version__ = "0.1.0"

_HOMES = {
    "errors": ("DataError", "FmabError", "FmabWarning", "ModelError", "ModelFileError"),
    "data": ("Data", "gss_abortion", "read", "verbal_aggression"),
    "core.params": ("Params",),
    "core.prior": ("Prior",),
    "core.pure": ("log_likelihood",),
    "core.simulation": ("simulate",),
    "estimation.fitting": ("fit",),
    "estimation.result": ("Fit",),
    "estimation.storage": ("load",),
    "assessment.goodness": ("goodness_of_fit",),
    "assessment.selection": ("select",),
    "assessment.likelihood_ratio": ("bootstrap_lrt",),
    "inference.information": ("standard_errors",),
    "inference.resampling": ("bootstrap",),
    "inference.interpretation": ("item_parameters", "rotate"),
    "inference.three_step": ("distal_outcomes", "membership_covariates"),
    "inference.mcmc": (
        "FactorMixtureDistribution",
        "SamplingPrior",
        "posterior_memberships",
        "predictive_check",
        "sample",
    ),
    "reporting.html_report": ("report",),
    "estimator": ("FactorMixture",),
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, "plots"])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("fmab_jax.reporting.plots")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'fmab_jax' has no attribute {name!r}")
    return getattr(import_module(f"fmab_jax.{_HOME_OF[name]}"), name)
