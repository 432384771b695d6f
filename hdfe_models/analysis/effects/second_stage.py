"""The regression of an estimated effect on covariates.

    effect = covariates γ + further effects + unobserved part

by row or by level (Torres, Portugal, Addison and Guimarães 2013, eq. 4-6).
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Floats
from hdfe_models.errors import DataError
from hdfe_models.fits.base import Fit
from hdfe_models.formula.factor import called, read_factor
from hdfe_models.formula.parser import parse
from hdfe_models.formula.spec import Formula
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame, as_numbers
from hdfe_models.sample.ids import code_ids
from hdfe_models.sample.namespace import Namespace


@dataclass(frozen=True, eq=False, kw_only=True)
class SecondStage:
    """The arguments of a linear model."""

    formula: str
    data: Frame
    keywords: dict[str, Any]


def second_stage(
    fit: Fit,
    effect: str,
    covariates: str,
    by_level: bool,
    clusters: Sequence[str] = (),
    estimates: Floats | None = None,
) -> SecondStage:
    """`estimates` replace the fit's own, by level."""
    estimates = fit.effects[effect] if estimates is None else estimates
    sample, outcome = fit.sample, f"{effect} effect"
    formula = f"`{outcome}` ~ {covariates.strip().removeprefix('~')}"
    if by_level:
        levels = _by_level(fit, effect, parse(formula), clusters).assign(**{outcome: estimates})
        return SecondStage(formula=formula, data=Frame(levels), keywords={"singletons": "keep"})
    values = np.full(sample.frame.size, np.nan)
    values[sample.rows] = estimates[fit.terms[effect].groups.codes]
    inherited = {name: getattr(sample.options, name) for name in ("weights", "freq_weights", "panel", "engine")}
    keywords = inherited | {"subset": sample.selection.alive, "singletons": "keep"}
    return SecondStage(formula=formula, data=sample.frame.with_column(outcome, values), keywords=keywords)


def default_covariance(fit: Fit, effect: str, by_level: bool) -> dict[str, str]:
    """The rows of a level share one estimate, so by row they are clustered."""
    grouping = next(term.grouping for term in fit.sample.formula.effects if term.name == effect)
    return {"cov_type": "HC1"} if by_level else {"cluster": grouping}


def _by_level(fit: Fit, effect: str, formula: Formula, clusters: Sequence[str]) -> pd.DataFrame:
    """One row per level: numbers are averaged, and anything else must be constant."""
    sample, groups = fit.sample, fit.terms[effect].groups
    frame: Frame = sample.frame
    scope = Scope(frame, Namespace.of_caller(formula.text), None)
    trees = [factor.tree for part, terms in formula.terms.items() if part != "outcome" for factor in terms.factors]
    trees += [read_factor(term.slope).tree for term in formula.effects if term.slope]
    categories = [
        node.args[0]
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and called(node) in ("C", "factor") and node.args
    ]
    ids = {name for term in formula.effects for name in term.factors}
    ids |= {name for text in clusters for name in sample.factors(text)}
    ids |= {name for tree in categories if isinstance(tree, ast.Name) for name in scope.columns_in(tree)}
    columns = {}
    for name in ids | {name for tree in trees for name in scope.columns_in(tree)}:
        series = frame.column(name)
        numbers = None if name in ids else as_numbers(series)
        if numbers is not None:
            columns[name] = _level_means(numbers[sample.rows].astype(float), groups, sample.weights)
        elif groups.is_constant(code_ids(series).codes[sample.rows].astype(float)):
            columns[name] = series.take(sample.rows[groups.first_rows()]).reset_index(drop=True)
        else:
            raise DataError(f"{name!r} varies within a level of {effect}, and cannot be averaged. Use by='row'.")
    return pd.DataFrame(columns, index=pd.RangeIndex(groups.size))


def _level_means(values: Floats, groups: Groups, weights: Floats | None) -> Floats:
    """A value that a level's rows share comes back exactly, because terms may compare it or take it as a category."""
    is_present, is_finite = ~np.isnan(values), np.isfinite(values)
    anchors = np.zeros(groups.size)
    anchors[groups.codes[is_finite]] = values[is_finite]
    deviations = np.where(is_present, values - anchors[groups.codes], 0.0)
    with np.errstate(invalid="ignore"):
        return anchors + groups.sums(deviations, weights) / groups.sums(is_present.astype(float), weights)
