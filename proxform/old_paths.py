"""Where the modules that pickles of version 1 name are now."""

import sys
from importlib import import_module

MOVED = {
    "atoms.nonconvex": "atoms.sets.nonconvex",
    "atoms.partial": "atoms.functions.leading_pairs",
    "atoms.spectral": "atoms.functions.spectral",
    "modeling.comparison": "modeling.comparing.comparison",
    "modeling.explanation": "modeling.explaining.explanation",
    "modeling.formulas": "modeling.explaining.formulas",
    "modeling.report": "modeling.reports.report",
    "modeling.trial": "modeling.comparing.trial",
}


def keep_importable() -> None:
    sys.modules.update({f"proxform.{old}": import_module(f"proxform.{new}") for old, new in MOVED.items()})
