"""Files and frames -> coded answers -> distinct patterns with counts."""

from fmab_jax.data.coding import Coding
from fmab_jax.data.dataset import Data
from fmab_jax.data.examples import gss_abortion, verbal_aggression
from fmab_jax.data.new_data import read_like
from fmab_jax.data.output import csv_text, write_atomic, write_csv
from fmab_jax.data.reader import read
from fmab_jax.data.screening import prepare_for_fit

__all__ = [
    "Coding",
    "Data",
    "csv_text",
    "gss_abortion",
    "prepare_for_fit",
    "read",
    "read_like",
    "verbal_aggression",
    "write_atomic",
    "write_csv",
]
