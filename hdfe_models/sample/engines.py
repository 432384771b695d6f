"""The only module that talks to formulaic and patsy."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdfe_models.errors import DataError

ENGINES = ("formulaic", "patsy")
INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Encoded:
    """An engine's columns. `terms` lists, in order, each term and its columns' positions."""

    names: list[str]
    terms: dict[str, list[int]]
    matrix: Any  # dense, or CSC
    state: Any  # what the engine learnt, such as levels and the mean in center(x)


def terms_of(text: str, engine: str) -> dict[str, tuple[str, ...]]:
    """Each term, in the engine's order, and its factors."""
    if engine == "patsy":
        import patsy

        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
        return {term.name(): tuple(factor.code for factor in term.factors) for term in terms}
    return {_name(term): tuple(factor.expr for factor in term.factors) for term in _formulaic_terms(text)}


def encode(
    text: str, data: pd.DataFrame, namespace: Mapping[str, Any], engine: str, skip: set[str], state: Any = None
) -> Encoded:
    """Build the columns of all terms but `skip`, learning the encoding unless `state` holds it."""
    with np.errstate(all="ignore"):
        if engine == "patsy":
            return _with_patsy(text, data, namespace, skip, state)
        return _with_formulaic(text, data, namespace, skip, state)


def _name(term: Any) -> str:
    name = ":".join(factor.expr for factor in term.factors)
    return INTERCEPT if name == "1" else name


def _formulaic_terms(text: str) -> Any:
    import formulaic

    return formulaic.Formula(text)


def _with_formulaic(text: str, data: pd.DataFrame, namespace: Mapping[str, Any], skip: set[str], state: Any) -> Encoded:
    import formulaic
    from formulaic.errors import DataMismatchWarning

    if state is None:
        terms = [term for term in _formulaic_terms(text) if _name(term) not in skip]
        has_dummies = "C(" in text or any(dtype.kind not in "biuf" for dtype in data.dtypes)
        state = formulaic.ModelSpec(
            formulaic.Formula(terms), output="sparse" if has_dummies else "numpy", na_action="ignore"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = state.get_model_matrix(data, context=dict(namespace))
        except DataMismatchWarning as mismatch:  # formulaic would code these rows as the base level
            raise DataError(
                "A C(...) term meets a category outside its levels. Make the expression a column of its own, "
                "or list all of its levels."
            ) from mismatch
    spec = matrix.model_spec
    positions = {_name(term): list(indices) for term, indices in spec.term_indices.items()}
    return Encoded(list(spec.column_names), positions, matrix.__wrapped__, spec)


class _Polynomial:
    """formulaic's poly() for patsy, which has none."""

    def __init__(self) -> None:
        self._state: dict[str, Any] = {}

    def transform(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        from formulaic.transforms import poly

        return np.asarray(poly(*arguments, _state=self._state, **keywords))

    memorize_chunk = transform

    def memorize_finish(self) -> None:
        """The data comes in one chunk."""


def _with_patsy(text: str, data: pd.DataFrame, namespace: Mapping[str, Any], skip: set[str], state: Any) -> Encoded:
    import patsy

    keep_missing = patsy.NAAction(NA_types=[])
    if state is None:
        terms = [term for term in patsy.ModelDesc.from_formula(text).rhs_termlist if term.name() not in skip]
        state = patsy.ModelDesc([], terms)
    environment = patsy.EvalEnvironment(
        [{"log": np.log, "exp": np.exp, "poly": patsy.stateful_transform(_Polynomial)} | dict(namespace)]
    )
    matrix = patsy.dmatrix(state, data, eval_env=environment, NA_action=keep_missing)
    info = matrix.design_info
    positions = {name: list(range(span.start, span.stop)) for name, span in info.term_name_slices.items()}
    return Encoded(list(info.column_names), positions, np.asarray(matrix), info)
