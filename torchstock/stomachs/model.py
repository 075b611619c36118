"""The periodic Poisson process of meals, seen through a smooth horizon and the errors of back-calculation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchstock.checks import check_choice, check_flags, check_number
from torchstock.engine.autodiff.densities import Density
from torchstock.engine.autodiff.terms import Expression
from torchstock.engine.batched import tensor_of, to_numpy
from torchstock.engine.optimise.estimates import Estimates
from torchstock.engine.parameters import Parameter
from torchstock.errors import InputError
from torchstock.fitting.capabilities import DrawsOwnData
from torchstock.fitting.model import Diagnostic, Notes
from torchstock.stomachs import contents, integrals
from torchstock.stomachs.contents import DAY, Predators, Prey
from torchstock.stomachs.evacuation import Evacuation
from torchstock.stomachs.table import MAX_IN_A_STOMACH, Stomachs

MAX_HARMONICS = 8
MAX_PREY = 100_000
HOURS = np.arange(0, DAY + 0.1, 0.25).tolist()
_VAGUEST = 100.0  # hours of sd, over which a time says nothing of the hour
_MANY_UNTIMED = 0.05
_STEEPEST = 40.0  # α β/ρ, up to which the quadrature holds


def ingestion(
    predators: Predators, prey: Prey, evacuation: Evacuation, crowded: int, measured: Any = True
) -> np.ndarray:
    """[2, prey]: the ages and their sds, which are NaN where they cannot be determined."""
    found = contents.timed(predators, prey, evacuation)
    _, sds = found
    has_room = np.bincount(prey.owner)[prey.owner] <= crowded
    is_timed = measured & has_room & (sds < _VAGUEST)
    return np.where(is_timed, found, np.nan)


class _StomachSample(NamedTuple):
    """One member's data. `times` is their `ingestion`."""

    predators: Predators
    prey: Prey
    times: np.ndarray


def _tensors(samples: Sequence[_StomachSample]) -> dict[str, Tensor]:
    """A member for each sample. Those with fewer timed prey are padded, with NaN in `observed`."""
    most_timed = max(np.isfinite(sample.times[0]).sum() for sample in samples)
    shape = (len(samples), max(most_timed, 1))
    stomachs = len(samples[0].predators.time)
    observed = np.full(shape, np.nan)
    sds = np.full(shape, 1e-3)  # small, so that the padding asks for no more nodes
    owners = np.zeros(shape, dtype=int)
    untimed = np.zeros((len(samples), stomachs))
    for member, sample in enumerate(samples):
        ages, own_sds = sample.times
        known = np.isfinite(ages)
        count = known.sum()
        observed[member, :count] = ages[known]
        sds[member, :count] = own_sds[known]
        owners[member, :count] = sample.prey.owner[known]
        untimed[member] = np.bincount(sample.prey.owner[~known], minlength=stomachs)
    arrays = {
        "observed": observed,
        "sds": sds,
        "owners": owners,
        "untimed": untimed,
        "caught": np.stack([sample.predators.time for sample in samples]),
        "rates": np.stack([sample.predators.rate for sample in samples]),
    }
    return {name: tensor_of(values) for name, values in arrays.items()}


class Feeding(DrawsOwnData, family="feeding"):
    """Its series `intensity` is in prey per hour, by the hour of the day, which stands in the column `year`.

    Args:
        harmonics: N of the squared Fourier series.
        errors: allow for the errors in the times (equation 6), or take them as exact (equation 5).
        crowded: the prey of a stomach that holds more are counted, but not timed.
        unmeasured: prey without a length or mass are as old as the others ("count"), or too digested to measure, and
            so past the horizon ("skip"). Either way they slow the digestion of the others.
        heavier: the share by which a prey may outweigh its predicted fresh mass.
    """

    yearly_quantities = ("intensity",)
    observed: Tensor
    """[member, prey], the hours from each timed meal to the catch. `sds` and `owners` go with it."""
    sds: Tensor
    owners: Tensor
    caught: Tensor
    """[member, stomach], the hour. So are the predators' factors of ρ, and their numbers of prey without a time."""
    rates: Tensor
    untimed: Tensor
    menu: Tensor
    """[1, prey, 3]: the fresh mass, length and factor of ρ of the measured prey."""

    def __init__(
        self,
        stomachs: Stomachs,
        evacuation: Evacuation | None = None,
        *,
        harmonics: int = 2,
        errors: bool = True,
        crowded: int = MAX_IN_A_STOMACH,
        unmeasured: str = "count",
        heavier: float = 0.0,
    ) -> None:
        if not isinstance(stomachs, Stomachs) or len(stomachs.prey) > MAX_PREY:
            raise InputError(f"a feeding model takes stomachs with up to {MAX_PREY:,} prey, as from read_stomachs")
        check_number("harmonics", harmonics, 0, MAX_HARMONICS, whole=True)
        check_number("crowded", crowded, 1, whole=True)
        check_number("heavier", heavier, 0, 10)
        check_choice("unmeasured", unmeasured, ("count", "skip"))
        check_flags(errors=errors)
        evacuation = evacuation or Evacuation()
        predators, prey, measured = contents.from_tables(stomachs, evacuation, heavier)
        times = ingestion(predators, prey, evacuation, crowded, measured)
        ages, sds = times
        if not (ages > 0).any():
            raise InputError("no prey has a time of ingestion; check the masses and the resistance, or raise crowded")
        menu = tensor_of(np.c_[prey.fresh, prey.length, prey.rate][measured])[None]
        settings = {"evacuation": asdict(evacuation), "harmonics": harmonics, "errors": errors, "crowded": crowded}
        kept = measured | (unmeasured == "count")
        kept_prey = Prey(*(values[kept] for values in prey))
        data = _tensors([_StomachSample(predators, kept_prey, times[:, kept])])
        self._build(settings, data | {"menu": menu})
        self.labels = ["stomachs"]
        hour = (predators.time[prey.owner] - ages) % DAY
        self._times = stomachs.prey[["predator", "length", "mass"]].assign(
            fresh_mass=prey.fresh, hours_before=ages, sd=sds, hour=hour
        )

    def _build(self, settings: dict[str, Any], data: Mapping[str, Tensor]) -> None:
        self.settings = settings
        harmonics = settings["harmonics"]
        self.evacuation = Evacuation(**settings["evacuation"])
        # The start: meals at a constant rate, each seen for `span` hours, and so for half of that on average.
        span = max(2 * data["observed"].clamp(min=0).nanmean().item(), 0.01)
        count = data["observed"][0].isfinite().sum().item() + data["untimed"][0].sum().item()
        rate = data["rates"].mean().item() * data["menu"][..., 2].mean().item()
        waves = [f"{name}{number}" for number in range(1, harmonics + 1) for name in "ab"]
        advice = "use fewer harmonics, or more stomachs"
        meals_per_hour = count / data["caught"].shape[1] / span
        parameters = {"a0": Parameter(2 * math.sqrt(meals_per_hour), advice=advice)}
        parameters |= {name: Parameter(0.0, advice=advice) for name in waves}
        parameters["log_alpha"] = Parameter(
            math.log(5 / span), upper=math.log(_STEEPEST / span), meanings=["steepness of the horizon"]
        )
        parameters["log_beta"] = Parameter(math.log(span * rate), meanings=["the horizon's middle, times ρ"])
        super().__init__(parameters, None, data, HOURS)
        self._waves = ["a0", *waves]
        # About the information of exact times. Without it the first step can carry the root of λ across zero.
        hours = data["caught"].shape[1] * span
        of_waves = [2 * hours] * len(waves)
        information = self.states.new_tensor([hours, *of_waves, count / 5, 2 * count])
        self.hessian = torch.diag(information)[None]

    def ingestion_times(self) -> pd.DataFrame:
        """Each prey's `hours_before` the catch with their `sd`, and the `hour` of the day. The index is its line."""
        if not hasattr(self, "_times") or len(self) > 1:
            raise InputError("only a model that was made from the tables has their rows; make one with Feeding(...)")
        return self._times.rename_axis("line")

    def _coefficients(self, theta: dict[str, Tensor]) -> Tensor:
        return torch.stack([theta[name] for name in self._waves], 1)

    def _nodes(self) -> int:
        if not self.settings["errors"]:
            return 1
        return integrals.node_count(self.sds.max().item(), self.settings["harmonics"])

    def terms(self, theta: dict[str, Tensor]) -> Sequence[Density]:
        coefficients = self._coefficients(theta)
        alpha = theta["log_alpha"].exp()[:, None]
        mean_prey_rate = self.menu[..., 2].mean(1, keepdim=True)
        middles = theta["log_beta"].exp()[:, None] / (self.rates * mean_prey_rate)
        # The horizon is scaled so that a meal at the moment of the catch is seen for certain.
        at_catch = torch.sigmoid(alpha * middles)
        expected = integrals.exposure(coefficients, self.caught, alpha, middles) / at_catch

        def of_prey(by_stomach: Tensor) -> Tensor:
            return by_stomach.take_along_dim(self.owners, 1)

        timed = ~self.observed.isnan()
        given = self.observed.nan_to_num(0.0, torch.nan)  # the padding becomes 0, and an infinity fails its member
        if self.settings["errors"]:
            ages, weights = integrals.truncated_normal_rule(given, self.sds, self._nodes())
        else:
            ages = given.clamp(min=0)[..., None]
            weights = given.new_ones(())
        seen = integrals.horizon(ages, alpha[..., None], of_prey(middles)[..., None]) * weights
        meal_hours = of_prey(self.caught)[..., None] - ages
        density = (seen * integrals.intensity(coefficients, meal_hours)).sum(2)
        # A Poisson process: each stomach pays its expected count, and each prey gives the density at its time, or
        # that density's integral if it has none.
        of_untimed = torch.lgamma(self.untimed + 1) - self.untimed * expected.log()
        of_timed = -torch.where(timed, density / of_prey(at_catch), 1.0).log()
        return [expected, of_untimed, of_timed]

    def derived(self, theta: dict[str, Tensor]) -> Mapping[str, Expression]:
        """The ration μ is in prey per day."""
        coefficients = self._coefficients(theta)
        # By Parseval's theorem, the mean of a squared Fourier series.
        mean_intensity = coefficients[:, 0] ** 2 / 4 + (coefficients[:, 1:] ** 2).sum(1) / 2
        return {
            "intensity": integrals.intensity(coefficients, coefficients.new_tensor([HOURS])),
            "ration": DAY * mean_intensity,
        }

    def with_contents(self, predators: Sequence[Predators], prey: Sequence[Prey]) -> Self:
        """A member for each sample, at the first member's parameters."""
        crowded = self.settings["crowded"]
        samples = [
            _StomachSample(eaters, eaten, ingestion(eaters, eaten, self.evacuation, crowded))
            for eaters, eaten in zip(predators, prey, strict=True)
        ]
        found = _tensors(samples)
        batch = self.select([0] * len(prey), range(len(prey)))
        return batch.replace({name: each.to(self.caught.device) for name, each in found.items()})

    def drawn_from(self, streams: Sequence[np.random.Generator]) -> Self:
        """The same predators eat and digest anew. A prey that stays long is found more often than it is eaten."""
        menu = to_numpy(self.menu[0])
        fresh, length, rate = menu.T
        # So each is weighted by how fast it leaves.
        speed = rate * np.sqrt(length / fresh)
        chances = speed / speed.sum()

        def choose(stream: np.random.Generator, count: int) -> np.ndarray:
            return stream.choice(menu, count, p=chances)

        predators = [Predators(to_numpy(self.caught[0]), to_numpy(self.rates[0]))] * len(streams)
        coefficients = to_numpy(self._coefficients(self.theta.unpack())[0])
        prey = contents.simulated(streams, coefficients, predators, choose, self.evacuation)
        return self.with_contents(predators, prey)

    def observation_table(self) -> NoReturn:
        raise InputError("this needs observations by fleet and year, which stomachs lack")

    def observations(self, theta: dict[str, Tensor]) -> NoReturn:
        self.observation_table()

    def diagnostics(self, estimates: Estimates) -> list[Diagnostic]:
        text = (
            f"over {_MANY_UNTIMED:.0%} of the prey are only counted, as if they were as old as the timed ones. Those "
            "of crowded stomachs and well-digested ones are older, and make the ration too high; see `unmeasured`"
        )
        untimed = self.untimed.sum(1).expand(len(self))
        all_prey = untimed + self.observed.isfinite().sum(1)
        return [Diagnostic(untimed > _MANY_UNTIMED * all_prey, text)]

    def member_notes(self) -> list[Notes]:
        """Counted anew, because a simulated member has other prey than its parent."""
        timed = self.observed.isfinite().sum(1).expand(len(self)).tolist()
        untimed = self.untimed.sum(1).long().expand(len(self)).tolist()
        stomachs = self.caught.shape[1]
        return [
            (f"{stomachs} stomachs hold {with_time} prey with a time, and {without} that are only counted.",)
            for with_time, without in zip(timed, untimed, strict=True)
        ]

    def extra_numbers(self) -> int:
        return (10 + 3 * self.settings["harmonics"]) * self._nodes() * self.observed.shape[1]

    def structure(self) -> dict[str, Any]:
        sizes = [tensor.shape[1] for tensor in (self.caught, self.observed, self.menu)]
        return {"config": self.settings, "sizes": sizes}

    @classmethod
    def restore(cls, structure: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        model = cls.__new__(cls)
        names = ("observed", "sds", "owners", "untimed", "caught", "rates", "menu")
        torch.nn.Module.__init__(model)
        model._build(structure["config"], {name: tensors[name] for name in names})
        return model
