"""What advice needs of a model. `by_age` and `by_biomass` each provide it, and `adapters` says which serves whom."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from torchstock.advice.dynamics import Dynamics
from torchstock.advice.observation_model import ObservationModel
from torchstock.engine.optimise.estimates import Estimates
from torchstock.fitting.model import Model
from torchstock.studies.departures import Departures


class Adapter(ABC):
    """A fitted model, as advice sees it.

    Attributes:
        kind: models of one kind take the same data, so one can assess a stock that another simulates.
        years_already_fished: how many of its dynamics' first years the data reach into. They need no advice.
    """

    kind: ClassVar[str]
    years_already_fished: ClassVar[int]
    model: Any

    def __init__(self, model: Any) -> None:
        self.model = model

    @abstractmethod
    def data(self) -> Any:
        """The `Stock` or `Catches` that it was fitted to."""

    @abstractmethod
    def cells_per_year(self) -> int:
        """Of one draw's state, for the limits of size."""

    @abstractmethod
    def last_catch_year(self) -> int:
        """The last with an observed catch."""

    @abstractmethod
    def first_managed_year(self) -> int:
        """The first whose catch a closed loop sets."""

    @abstractmethod
    def expected(self, estimates: Estimates, data: Any, operating: Any) -> Dynamics:
        """What its members expect without noise, as assessments of `data` from the `operating` model's adapter."""

    @abstractmethod
    def observation_model(
        self, years: int, seed: int, replicates: Sequence[int], departures: Departures
    ) -> ObservationModel:
        """For the data of so many coming years, as the `departures` make them."""

    def check_gives_data(self) -> None:  # noqa: B027
        """Refuse a model that has no `observation_model`."""

    def refitted_to(self, data: Any) -> Model:
        """A model like this one, of longer data."""
        return type(self.model)(data, **self.model.structure()["config"])

    def states_from(self, earlier: Model) -> Tensor | None:
        """Starting states from last year's assessment, if they help."""
        return None

    def catch_before_advice(self, first_years_catch: Tensor) -> Tensor:
        """[draw], of the year before the first advice, given that of its dynamics' first year at level 1."""
        return first_years_catch
