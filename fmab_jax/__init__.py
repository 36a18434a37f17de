"""Factor mixture analysis for yes/no data, in JAX.

The names in `__all__` are the public API. Each is imported when it is first used, so that
`import fmab_jax` is quick and loads none of NumPyro, ArviZ, Matplotlib and scikit-learn.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    pass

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


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("fmab_jax.reporting.plots")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'fmab_jax' has no attribute {name!r}")
    return getattr(import_module(f"fmab_jax.{_HOME_OF[name]}"), name)
