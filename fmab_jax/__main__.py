"""`python -m fmab_jax` is the `fmab` command."""

import sys

from fmab_jax.cli.commands import main

sys.exit(main())
