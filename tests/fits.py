"""Fits that several tests share, made once in each process."""

import warnings
from functools import cache

import fmab_jax as fmab
from tests.datasets import shared
from tests.references import REFERENCES, SHIPPED


def quiet_fit(data, **options):
    """`fit` without issuing its warnings, which stay in `fit.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fmab.FmabWarning)
        return fmab.fit(data, **options)


@cache
def reference_data(name):
    return SHIPPED[name]() if name in SHIPPED else fmab.read(shared(name))


def reference_fit(name, factors=1, components=1, **options):
    """The fit of a reference data set, by maximum likelihood unless a prior is given."""
    return _fit(name, factors, components, tuple(sorted(({"prior": None} | options).items())))


@cache
def _fit(name, factors, components, options):
    return quiet_fit(reference_data(name), factors=factors, components=components, **dict(options))


@cache
def published_fit(name):
    """Our maximum-likelihood fit of one of the `REFERENCES`."""
    return quiet_fit(REFERENCES[name].data(shared), prior=None, **REFERENCES[name].options)
