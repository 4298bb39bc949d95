"""Tuned, EM-verified microstrip filter layouts.

The names in `__all__` are the Python interface. Everything else is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gaptune.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "Brief",
    "ConvergenceError",
    "Design",
    "Dimension",
    "Filter",
    "GaptuneError",
    "GaptuneWarning",
    "Generator",
    "InputError",
    "Layout",
    "Port",
    "Resonator",
    "SolverError",
    "Via",
    "couplings",
    "export",
    "load_design",
    "modes",
    "quarter_wave_mm",
    "rectangle",
    "simulate",
    "sweep",
    "tolerance",
    "tune",
]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'gaptune' has no attribute {name!r}")
    return getattr(importlib.import_module("gaptune.api"), name)


def __dir__() -> list[str]:
    return list(__all__)
