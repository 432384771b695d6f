"""What a table says, whatever the format."""

from dataclasses import dataclass

from hdfe_models.report.grid import Grid


@dataclass(frozen=True, kw_only=True)
class Content:
    grids: list[Grid]
    caption: str
    label: str
    notes: list[str]
