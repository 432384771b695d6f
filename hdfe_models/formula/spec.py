"""What a formula says."""

from dataclasses import dataclass, field

from hdfe_models.formula.terms import Terms


@dataclass(frozen=True)
class Effect:
    """One term behind the bar, such as `firm`, `worker:firm`, `job[share]` or `re(worker)`."""

    factors: tuple[str, ...]
    slope: str | None = None
    random: bool = False

    @property
    def grouping(self) -> str:
        return ":".join(self.factors)

    @property
    def name(self) -> str:
        return self.grouping if self.slope is None else f"{self.grouping}[{self.slope.replace('`', '')}]"


@dataclass(frozen=True)
class Censoring:
    """The limits of a censored outcome, each as the text of a number or of a column."""

    lower: str | None
    upper: str | None


@dataclass(frozen=True, kw_only=True)
class Formula:
    """A parsed formula. `terms` holds each part that is there, under the name of the field that has its text."""

    text: str
    outcome: str
    regressors: str
    terms: dict[str, Terms] = field(compare=False)
    effects: tuple[Effect, ...] = ()
    endogenous: str | None = None
    instruments: str | None = None
    ordered: bool = False
    censoring: Censoring | None = None
    wrapper: str | None = None  # the call around the outcome that names its family; None for a linear model

    @property
    def has_random_effects(self) -> bool:
        return any(effect.random for effect in self.effects)

    @property
    def absorbs_constant(self) -> bool:
        return any(effect.slope is None and not effect.random for effect in self.effects)
