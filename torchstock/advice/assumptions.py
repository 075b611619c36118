"""What advice assumes about the future."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from torchstock.advice.years import YearChoice


class Purpose(Enum):
    """Each has its own defaults."""

    FORECAST = "forecast"
    CLOSED_LOOP = "closed loop"
    LONG_TERM = "long term"


@dataclass(frozen=True)
class Assumptions:
    """As the user gave them; None is the purpose's default. `forecast` and `reference_points` explain each."""

    purpose: Purpose
    recruitment: str | None = None
    recruitment_years: YearChoice | None = None
    biology_years: YearChoice | None = None
    selection_years: YearChoice | None = None
    selection: Sequence[float] | None = None
    base_year: int | None = None
    f_noise: bool | None = None
    biology_models: bool | None = None

    def given(self) -> list[str]:
        """The names of those that are not left to their defaults."""
        return [name for name, value in vars(self).items() if name != "purpose" and value is not None]
