"""Several models from one formula."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.analysis.covariance.request import Request
from hdfe_models.core.progress import Progress
from hdfe_models.core.silence import each_warning_once
from hdfe_models.core.types import Bools
from hdfe_models.errors import DataError, HDFEError, InputTypeError, counted, warn
from hdfe_models.fits.linear import columns_of, has_constant
from hdfe_models.fits.shared import SharedProjection
from hdfe_models.formula.stepwise import check_number, variants
from hdfe_models.models import registry
from hdfe_models.models.base import is_dask, read_precision
from hdfe_models.models.fixed_effects import FixedEffects, linear_record
from hdfe_models.results.fixed_effects import FixedEffectsResults
from hdfe_models.results.many import ManyResults, Shared
from hdfe_models.sample.build import subset_mask
from hdfe_models.sample.design import ordered_levels
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import Frame
from hdfe_models.sample.namespace import Namespace
from hdfe_models.sample.options import Options
from hdfe_models.sample.panel import PanelNames
from hdfe_models.sample.sample import Sample
from hdfe_models.sample.shared import SharedSamples

_FIT_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(FixedEffects.fit).parameters.items()
    if name != "self"
}
_IN_PART = "_in_split"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Part:
    """The rows of one value of `split`, as the arguments of a model."""

    label: str
    data: Any
    keywords: dict[str, Any]


def fit_many(formula: str, data: Any, *, split: str | None = None, **keywords: Any) -> Mapping[str, Any]:
    """Fit several models, each as `model(...).fit(...)` would, sharing the work that they have in common.

    Parameters
    ----------
    formula : str
        Outcomes are joined by ``+``. Among regressors, instruments and effects, ``sw(a, b)`` takes each choice in
        turn and ``csw(a, b)`` adds them one by one; ``sw0`` and ``csw0`` start with none. Every combination is fitted.
    data : frame
    split : str, optional
        A column. The models are fitted for each of its values, as with ``subset=``.
    **keywords
        Those of `model`, such as `weights` and `panel`, and those of `fit`, such as `cluster`.

    Returns
    -------
    mapping
        Results, ready for `table`, under keys that say what sets each model apart.

    Examples
    --------
    >>> import hdfe_models as hm
    >>> fits = hm.fit_many("lnw ~ csw(x, tenure) | sw(worker, worker + firm)", hm.simulate(), cluster="firm")
    >>> list(fits)
    ['x, worker', 'x, worker + firm', '+ tenure, worker', '+ tenure, worker + firm']
    >>> list(fits["lnw ~ x + tenure | worker"].params.index)
    ['x', 'tenure']
    """
    formulas = variants(formula)
    classes = {variant: registry.class_for(variant.text) for variant in formulas}
    known = {field.name for kind in classes.values() for field in fields(getattr(kind, "_options_type", Options))}
    of_model = {name: value for name, value in keywords.items() if name in known}
    of_fit = {name: value for name, value in keywords.items() if name not in of_model}
    is_shared = not is_dask(data) and of_fit.keys() <= _FIT_DEFAULTS.keys() and of_fit.get("method", "ols") == "ols"
    shares = {variant: is_shared and classes[variant] is FixedEffects for variant in formulas}
    if split is not None and not isinstance(split, str):
        raise InputTypeError(f"split must name one column, as in split='female', not {type(split).__name__}.")

    results: dict[str, Any] = {}
    whole: dict[str, str] = {}
    with each_warning_once():
        scope = None if is_dask(data) else _scope_of(data, formula, of_model.get("subset"), of_model.get("panel"))
        for part in _parts(data, scope, split, of_model, len(formulas)):
            keys = {variant: _joined(variant.label, part.label) or variant.text for variant in formulas}
            whole |= {key: _joined(variant.text, part.label) for variant, key in keys.items()}
            together = {key: variant.text for variant, key in keys.items() if shares[variant]}
            if together and scope is not None:
                results |= _fit_together(together, scope, part.keywords, **(_FIT_DEFAULTS | of_fit))
            for variant in (variant for variant in formulas if not shares[variant]):
                with _naming(keys[variant]):
                    results[keys[variant]] = registry.model(variant.text, part.data, **part.keywords).fit(**of_fit)
    return ManyResults({key: results[key] for key in whole}, whole)


def _joined(*labels: str) -> str:
    return ", ".join(filter(None, labels))


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except HDFEError as error:
        error.add_note(f"This concerns the model {key!r} of fit_many.")
        raise


def _scope_of(data: Any, formula: str, subset: Any, panel: Any) -> Scope:
    namespace = Namespace.of_caller(f"{formula} {subset if isinstance(subset, str) else ''}")
    return Scope(Frame(data), namespace, None if panel is None else PanelNames.read(panel))


def _parts(data: Any, scope: Scope | None, split: str | None, keywords: dict[str, Any], models: int) -> Iterator[_Part]:
    if split is None:
        yield _Part(label="", data=data, keywords=keywords)
        return
    subset = keywords.get("subset")
    if scope is None:
        levels, missing = _values_on_dask(data, split)
        arguments: Callable[[Any], tuple[Any, Any]] = partial(_part_of_dask, data, split, subset)
    else:
        values = scope.categories(split)
        wanted: Bools = np.ones(len(values), bool) if subset is None else subset_mask(subset, scope)
        levels, missing = ordered_levels(values[wanted].dropna().drop_duplicates()), int(values[wanted].isna().sum())

        def arguments(level: Any) -> tuple[Any, Any]:
            return data, wanted & (values == level).to_numpy()

    if not len(levels):
        raise DataError(f"{split} has no value to split by. Check its missing values, and the subset.")
    if missing and keywords.get("missing") == "raise":
        raise DataError(f"{split} is missing in {counted(missing, 'row')}. Fill them in, or pass missing='drop'.")
    if missing:
        warn(f"{split} is missing in {counted(missing, 'row')}, which no model uses.")
    check_number(len(levels) * models)
    shown = [str(int(level) if isinstance(level, float) and level.is_integer() else level) for level in levels]
    for level, text in zip(levels, shown if len(set(shown)) == len(shown) else map(repr, levels), strict=True):
        rows, within = arguments(level)
        yield _Part(label=f"{split}={text}", data=rows, keywords=keywords | {"subset": within})


def _values_on_dask(data: Any, split: str) -> tuple[pd.Index, int]:
    Frame(data._meta).column(split)
    counts = data[split].value_counts(dropna=False).compute()
    counts, is_missing = counts[counts > 0], counts.index[counts > 0].isna()
    return ordered_levels(counts.index[~is_missing].to_series()), int(counts[is_missing].sum())


def _part_of_dask(data: Any, split: str, subset: Any, level: Any) -> tuple[Any, Any]:
    marked = data.assign(**{_IN_PART: (data[split] == level).fillna(False).astype("int8")})
    if not isinstance(subset, str | None):
        return marked, subset  # for the model to refuse
    return marked, f"{_IN_PART} == 1" if subset is None else f"({subset}) & ({_IN_PART} == 1)"


def _fit_together(
    formulas: Mapping[str, str],
    scope: Scope,
    keywords: dict[str, Any],
    *,
    method: str,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    cluster: Any,
    tol: float,
    maxiter: int,
    progress: bool | None,
    seed: int,
) -> dict[str, FixedEffectsResults]:
    """Least squares and 2SLS on rows in memory."""
    request, precision = Request.read(cov_type, cov_kwds, cluster, seed, progress), read_precision(tol, maxiter)
    # Arrays are copied now, so that the caller's later edits cannot reach the models.
    copies = {name: given.copy() for name, given in keywords.items() if hasattr(given, "copy")}
    samples = SharedSamples(scope, replace(Options.read(keywords), **copies))
    models: dict[str, FixedEffects] = {}
    alike: dict[tuple[Any, ...], dict[str, Sample]] = {}
    for key, formula in formulas.items():
        with _naming(key):
            models[key] = FixedEffects(formula, samples, **keywords)
            sample = models[key]._sample
            if missing := request.missing_rows(sample):
                sample = samples.build(sample.formula, missing)
        alike.setdefault((id(sample.rows), sample.formula.effects, has_constant(sample)), {})[key] = sample

    results = {}
    for group in alike.values():
        members = list(group.values())
        with _naming(next(iter(group))), Progress("Solving", show=progress) as bar:
            projection = SharedProjection(members, precision, bar.advance)
        space = np.empty((max(len(columns_of(sample)) for sample in members), members[0].size))
        for key, sample in group.items():
            with _naming(key):
                record = linear_record(projection.fit_in(space, sample), tol, request)
            source = Shared(projection=projection, sample=sample, linear_model=FixedEffects)
            results[key] = FixedEffectsResults(record, source, models[key], request)
    return results
