"""Models for linked employer-employee panels, from one formula language.

The names in `__all__` are the public API. Submodules are internal.
"""

from hdfe_models.errors import (
    ConvergenceError,
    DataError,
    FileFormatError,
    FormulaError,
    HDFEError,
    HDFEWarning,
)
from hdfe_models.models.censored import Censored
from hdfe_models.models.fixed_effects import FixedEffects
from hdfe_models.models.many import fit_many
from hdfe_models.models.poisson import Poisson
from hdfe_models.models.random_effects import RandomEffects
from hdfe_models.models.registry import model, register_model
from hdfe_models.report import adapters as _adapters
from hdfe_models.report.markup import latex
from hdfe_models.report.plots import plot_coefficients, plot_event_study
from hdfe_models.report.regression_table import table
from hdfe_models.results.base import Results
from hdfe_models.results.censored import CensoredResults
from hdfe_models.results.fixed_effects import FixedEffectsResults
from hdfe_models.results.loading import load
from hdfe_models.results.mobility import classify_firms, mobility, pool_small
from hdfe_models.results.poisson import PoissonResults
from hdfe_models.results.premium_gap import premium_gap
from hdfe_models.results.random_effects import RandomEffectsResults, hausman
from hdfe_models.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "Censored",
    "CensoredResults",
    "ConvergenceError",
    "DataError",
    "FileFormatError",
    "FixedEffects",
    "FixedEffectsResults",
    "FormulaError",
    "HDFEError",
    "HDFEWarning",
    "Poisson",
    "PoissonResults",
    "RandomEffects",
    "RandomEffectsResults",
    "Results",
    "classify_firms",
    "fit_many",
    "hausman",
    "latex",
    "load",
    "mobility",
    "model",
    "plot_coefficients",
    "plot_event_study",
    "pool_small",
    "premium_gap",
    "register_model",
    "simulate",
    "table",
]

_adapters.register_with_table_packages(Results)
