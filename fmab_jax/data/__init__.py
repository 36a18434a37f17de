"""Files and frames -> coded answers -> distinct patterns with counts."""

from fmab_jax.data.answers.coding import Coding
from fmab_jax.data.answers.covariates import covariate_rows, with_covariates
from fmab_jax.data.answers.dataset import Data
from fmab_jax.data.answers.new_data import read_like
from fmab_jax.data.answers.reader import read
from fmab_jax.data.answers.screening import prepare_for_fit
from fmab_jax.data.examples import bfi, gss_abortion, verbal_aggression
from fmab_jax.data.files.output import csv_text, write_atomic, write_csv

__all__ = [
    "Coding",
    "Data",
    "bfi",
    "covariate_rows",
    "csv_text",
    "gss_abortion",
    "prepare_for_fit",
    "read",
    "read_like",
    "verbal_aggression",
    "with_covariates",
    "write_atomic",
    "write_csv",
]
