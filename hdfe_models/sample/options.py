"""The keywords that decide a model's sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

from hdfe_models.core.groups import Groups
from hdfe_models.core.types import Bools, Floats
from hdfe_models.errors import InputTypeError, OptionError, check_choice, suggest
from hdfe_models.sample.dialects import FOREIGN_KEYWORDS
from hdfe_models.sample.engines import ENGINES
from hdfe_models.sample.expressions import Scope
from hdfe_models.sample.selection import Selection

# Drops rows from a selection, given the groups of the absorbed intercepts. Returns how many.
Rule = Callable[[Selection, Sequence[Groups]], int]


@dataclass(frozen=True, eq=False)
class Options:
    """See `hdfe_models.model`. A family with keywords or rules of its own has a subclass."""

    by_row: ClassVar[tuple[str, ...]] = ("weights", "freq_weights", "subset")  # each is text, or a value per row
    iterates: ClassVar[bool] = False  # over the rows, which repays sorting them even for one effect

    weights: Any = None
    freq_weights: Any = None
    panel: Any = None
    subset: Any = None
    missing: str = "drop"
    singletons: str = "drop"
    keep: str = "all"
    network: Sequence[str] | None = None
    engine: str = "formulaic"
    censored_levels: str = "drop"
    first_stage_controls: str | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("singletons", self.singletons, ("drop", "keep"))
        check_choice("keep", self.keep, ("all", "connected", "leave_out"))
        check_choice("engine", self.engine, ENGINES)
        check_choice("censored_levels", self.censored_levels, ("drop", "prior"))
        if not isinstance(self.first_stage_controls, str | None):
            raise InputTypeError("first_stage_controls must be text, such as 'C(cohort)', or '1' for none.")
        if self.network is not None and (isinstance(self.network, str) or len(set(self.network)) < 2):
            raise OptionError(f"network must name two or more effects, as in ('worker', 'firm'), not {self.network!r}.")

    @classmethod
    def read(cls, keywords: dict[str, Any]) -> Self:
        known = [option.name for option in fields(cls)]
        for name in keywords.keys() - known:
            advice = (
                "Give it to fit()."
                if name in ("cluster", "cov_type", "method")
                else FOREIGN_KEYWORDS.get(name) or suggest(name, known)
            )
            raise InputTypeError(f"{name!r} is not a model keyword. {advice}")
        return cls(**keywords)

    def required(self, scope: Scope, rows: Bools) -> dict[str, Floats]:
        """Further variables that every row must have, over the whole frame. Their values are checked in `rows`."""
        return {}

    def rule(self, outcome: Callable[[], Floats]) -> Rule | None:
        """What the family drops in turn with singletons. `outcome()` is over the frame, and zero in unused rows."""
        return None
