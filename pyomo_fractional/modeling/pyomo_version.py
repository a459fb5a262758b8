"""Importing this refuses a Pyomo that is too old, before a missing name does so obscurely."""

from pyomo.version import version, version_info

OLDEST = (6, 10, 1)

if version_info[:3] < OLDEST:
    raise ImportError(
        f"pyomo_fractional needs Pyomo {'.'.join(map(str, OLDEST))} or later, and this is Pyomo {version}; "
        "run: pip install --upgrade pyomo"
    )
