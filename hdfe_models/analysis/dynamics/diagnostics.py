"""What a correction's summary says of its assumptions, and of the bias that remains.

The moment estimator is the yardstick for the other corrections. Their own residuals carry their remaining bias, which
a test would take for serial correlation, so the test too is always that of the moment estimator.
"""

import numpy as np

from hdfe_models.analysis.dynamics.model import CorrectedFit, DynamicModel, unit_effects
from hdfe_models.analysis.dynamics.moment_equation import SERIAL_TEST, moment
from hdfe_models.errors import ConvergenceError, DataError, UnsupportedError, warn
from hdfe_models.inference.tests import HypothesisTest

NO_SERIAL_TEST = "There is no test of serial correlation"
_LARGE_BIAS = 0.05
_SHORT_HISTORY = 6  # rows per level


def diagnose(fit: CorrectedFit, seed: int) -> tuple[dict[str, HypothesisTest], list[str]]:
    """The tests and notes for the summary."""
    reference, notes = fit, []
    length = fit.sample.size / max(term.groups.size for term in unit_effects(fit))
    histories = f"The unit effects have {length:.1f} rows per level, and this correction is made for long histories."
    if not fit.solves_moments:
        try:
            model = DynamicModel.of(fit.uncorrected, "moment")
            reference = moment(model, seed)
        except (ConvergenceError, DataError, UnsupportedError):
            notes.append(histories)
            if length < _SHORT_HISTORY:
                notes[-1] += " Much bias probably remains, and the intervals do not allow for it."
                warn(notes[-1])
            return {}, [*notes, f"{NO_SERIAL_TEST}: it needs the moment estimator, which this fit does not admit."]
        notes.append(_remaining_bias(fit, reference, list(model.lags), histories))
    test = reference.estimate.tests.get(SERIAL_TEST)
    if test is None:
        notes.append(
            f"{NO_SERIAL_TEST}: too few histories are long enough to tell it from a change in variance. "
            "It takes some 30 units with four usable periods, or with three that start at different times."
        )
    elif test.pvalue < 0.05:
        notes.append(
            "The errors appear serially correlated, as from measurement error or an omitted lag. "
            "That biases every correction; a further lag of the outcome may remove it."
        )
    if fit.solves_moments and max(term.groups.counts().max() for term in unit_effects(fit)) < 3:
        notes.append("No history has three usable periods, so the error variance is taken as constant over time.")
    return {} if test is None else {SERIAL_TEST: test}, notes


def _remaining_bias(fit: CorrectedFit, reference: CorrectedFit, lags: list[int], histories: str) -> str:
    persistence = reference.estimate.params[lags].sum()
    gap = fit.estimate.params[lags].sum() - persistence
    error = np.linalg.norm(reference.estimate.sandwich.design[lags].sum(axis=0))
    note = f"{histories} Its persistence differs by {gap:+.3f} from the moment estimator's {persistence:.3f}."
    if abs(gap) > max(_LARGE_BIAS, 3 * error):
        note += " Much bias remains, and the intervals do not allow for it. Prefer method='moment'."
        warn(note)
    return note
