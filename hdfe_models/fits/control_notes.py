"""What the summary says of a control function's first stage."""

import re
from collections.abc import Mapping

import numpy as np

from hdfe_models.core.types import Floats
from hdfe_models.errors import warn
from hdfe_models.inference.tests import HypothesisTest
from hdfe_models.sample.columns import Column
from hdfe_models.sample.engines import INTERCEPT
from hdfe_models.sample.sample import Sample

_WEAK_F = 10  # Staiger and Stock (1997)


def terms_note(endogenous: str, columns: list[str]) -> str:
    """A factor's dummies count as one term."""
    terms = dict.fromkeys(re.sub(r"\[[^]]*\]", "", name) for name in columns)
    return f"The first stage of {endogenous} has {', '.join(terms)}."


def chosen_controls_notes(sample: Sample, controls: list[Column]) -> list[str]:
    second_stage = {column.term for column in sample.columns("regressors")}
    second_stage |= {text for effect in sample.formula.effects for text in (effect.name, f"C({effect.name})")}
    terms = dict.fromkeys(column.term for column in controls if column.name != INTERCEPT)
    extra = [term for term in terms if term not in second_stage]
    return (
        [f"Only the first stage has {', '.join(extra)}, which must not affect the outcome directly."] if extra else []
    )


def consequence_notes(name: str, endogenous: Floats, instruments: Floats, means: Mapping[str, Floats]) -> list[str]:
    """A mean that is computed from the endogenous variable has the same clear slope on it by 2SLS as by OLS."""
    centred = endogenous - endogenous.mean()
    design = (instruments - instruments.mean(axis=1, keepdims=True)).T
    predicted = design @ np.linalg.lstsq(design, centred, rcond=None)[0]
    explained, suspects = predicted @ predicted, []
    if not explained:
        return []
    for term, mean in means.items():
        slope, instrumented = centred @ mean / (centred @ centred), predicted @ mean / explained
        error = np.std(mean - instrumented * centred) / np.sqrt(explained)
        if abs(instrumented) > 4 * error and abs(instrumented - slope) <= max(3 * error, 0.1 * abs(slope)):
            suspects.append(term)
    if not suspects:
        return []
    return [
        f"In the first stage, {', '.join(suspects)} looks like a function of {name}, as potential experience is of "
        "schooling. If it is, the estimates are biased: choose the terms with first_stage_controls=."
    ]


def warn_if_weak(name: str, strength: HypothesisTest) -> list[str]:
    if not strength.statistic < _WEAK_F:
        return []
    note = (
        f"The instruments of {name} are weak (first-stage F = {strength.statistic:.3g}, below {_WEAK_F}), so its "
        "slope may be biased and its interval too short. Use stronger instruments."
    )
    warn(note)
    return [note]


def flag_nonnormal(name: str, normality: HypothesisTest) -> list[str]:
    if normality.pvalue >= 0.01:
        return []
    note = (
        f"The first stage of {name} rejects the ordered probit's normality (p = {normality.pvalue:.2g}), so its "
        "slope may be biased. Leave ordered() out: the linear control does not need normality."
    )
    if normality.pvalue < 0.001:  # one sound model in a hundred gets the note by chance
        warn(note)
    return [note]
