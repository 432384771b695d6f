"""The only module that talks to formulaic and patsy. They code terms that are already parsed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

ENGINES = ("formulaic", "patsy")
INTERCEPT = "Intercept"

Codes = tuple[str, ...]  # a term as the code of each factor; the constant has none


@dataclass(frozen=True, kw_only=True)
class Encoded:
    names: list[str]
    positions: list[list[int]]  # of each term's columns
    matrix: Any  # dense, or CSC
    state: Any  # what the engine learnt, such as levels and the mean in center(x)


def patsy_spacing(code: str) -> str:
    import patsy

    return str(patsy.EvalFactor(code).name())


def encode(
    terms: Sequence[Codes], data: pd.DataFrame, namespace: Mapping[str, Any], engine: str, state: Any = None
) -> Encoded:
    """Build the terms' columns, learning the encoding unless `state` holds it.

    A category loses its base level wherever the terms before it span that level.
    """
    with np.errstate(all="ignore"):
        return (_with_patsy if engine == "patsy" else _with_formulaic)(terms, data, namespace, state)


def _with_formulaic(terms: Sequence[Codes], data: pd.DataFrame, namespace: Mapping[str, Any], state: Any) -> Encoded:
    import formulaic
    from formulaic.parser.types import Factor, Term

    if state is None:
        parsed = [
            Term([Factor(code, eval_method="python") for code in term] or [Factor("1", eval_method="literal")])
            for term in terms
        ]
        has_dummies = any(dtype.kind not in "biuf" for dtype in data.dtypes) or any(
            "C(" in code for term in terms for code in term
        )
        state = formulaic.ModelSpec(
            formulaic.Formula(parsed, _ordering="none"), output="sparse" if has_dummies else "numpy", na_action="ignore"
        )
    matrix = state.get_model_matrix(data, context=dict(namespace))
    spec = matrix.model_spec
    positions = [list(indices) for indices in spec.term_indices.values()]
    return Encoded(names=list(spec.column_names), positions=positions, matrix=matrix.__wrapped__, state=spec)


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


def _with_patsy(terms: Sequence[Codes], data: pd.DataFrame, namespace: Mapping[str, Any], state: Any) -> Encoded:
    import patsy

    parsed = [patsy.Term([patsy.EvalFactor(code) for code in term]) for term in terms]
    environment = patsy.EvalEnvironment([{"poly": patsy.stateful_transform(_Polynomial)} | dict(namespace)])
    description = patsy.ModelDesc([], parsed) if state is None else state
    matrix = patsy.dmatrix(description, data, eval_env=environment, NA_action=patsy.NAAction(NA_types=[]))
    info = matrix.design_info
    positions = [list(range(len(info.column_names))[info.term_slices[term]]) for term in parsed]
    return Encoded(names=list(info.column_names), positions=positions, matrix=np.asarray(matrix), state=info)
