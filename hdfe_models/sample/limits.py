"""The limits of a censored outcome."""

from dataclasses import dataclass

import numpy as np

from hdfe_models.core.types import Floats, Ints
from hdfe_models.errors import DataError, counted, warn
from hdfe_models.formula.spec import Censoring
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.frames import require_numbers

_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class Limits:
    """One lower and one upper limit per row, infinite where there is none."""

    lower: Floats
    upper: Floats

    @classmethod
    def read(cls, censoring: Censoring, scope: Scope) -> "Limits":
        def limit(text: str | None, absent: float) -> Floats:
            values = absent if text is None else require_numbers(scope.evaluate(text)).astype(float, copy=False)
            return np.broadcast_to(values, scope.frame.size)

        return cls(limit(censoring.lower, -np.inf), limit(censoring.upper, np.inf))

    def take(self, rows: Ints) -> "Limits":
        def take(limit: Floats) -> Floats:
            return np.broadcast_to(limit[0], len(rows)) if limit.strides == (0,) else limit[rows]

        return Limits(take(self.lower), take(self.upper))

    def side(self, outcome: Floats) -> np.ndarray:
        """1 at or above the upper limit, -1 at or below the lower, else 0."""
        return (outcome >= self.upper).astype(np.int8) - (outcome <= self.lower)

    def check(self, outcome: Floats, censoring: Censoring) -> None:
        if crossed := np.count_nonzero(self.lower >= self.upper):
            raise DataError(
                f"The lower limit ({censoring.lower}) is at or above the upper limit ({censoring.upper}) in "
                f"{counted(crossed, 'row')}. Check that they are not swapped."
            )
        side = self.side(outcome)
        if side.all():
            raise DataError(
                "Every row is censored, so nothing can be estimated. Check that the limits are in the "
                "outcome's units, such as logs."
            )
        for word, text, limit, sign in (
            ("lower", censoring.lower, self.lower, -1),
            ("upper", censoring.upper, self.upper, 1),
        ):
            if text is None:
                continue
            near = (side == 0) & np.isfinite(limit) & (np.abs(outcome - limit) <= _SINGLE_PRECISION * np.abs(limit))
            # In millions of rows a few uncensored values fall this close by chance.
            if np.count_nonzero(near) > 1e-4 * np.count_nonzero(side == sign):
                warn(
                    f"{counted(np.count_nonzero(near), 'row')} lie within rounding of the {word} limit ({text}) "
                    "but count as uncensored, as when a float32 wage meets a float64 limit. Give both the same "
                    "precision, or move the limit slightly inwards."
                )
            elif not (side == sign).any():
                warn(f"No row reaches the {word} limit ({text}). Check that it is in the outcome's units.")
