"""The result of `fit`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from torchstock.checks import check_choice
from torchstock.display import Described, Description
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.curvature import STATES, curvature_of
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import covariance_of
from torchstock.engine.optimise.estimates import Estimates, Role
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting import at_age, rng, saving
from torchstock.fitting.batch import Batch, reported_name
from torchstock.fitting.description import description_of
from torchstock.fitting.devices import working_size
from torchstock.fitting.internal import Results, Settings
from torchstock.fitting.model import Label, Model, join_models
from torchstock.fitting.starts import optima_at


class Fit(Described):
    """The estimates of every member. `fit[i]`, `fit[i:j]`, `fit[mask]` and `fit["name"]` are fits of some of them."""

    def __init__(self, batches: Sequence[Batch], settings: Settings, optima: pd.DataFrame | None = None) -> None:
        self.internal = Results(batches, settings, optima)

    def __len__(self) -> int:
        return sum(len(batch.model) for batch in self.internal.batches)

    def __iter__(self) -> Iterator[Fit]:
        singles = (batch.select([place]) for batch in self.internal.batches for place in range(len(batch.model)))
        for position, single in enumerate(singles):
            yield Fit([single], self.internal.settings, optima_at(self.internal.optima, [position]))

    def _description(self) -> Description:
        return description_of(self)

    @property
    def members(self) -> list[Label]:
        """The members' names."""
        return [label for batch in self.internal.batches for label in batch.model.labels]

    @property
    def converged(self) -> np.ndarray:
        """[member], whether each fit can be used."""
        return np.concatenate([batch.converged for batch in self.internal.batches])

    @property
    def nll(self) -> np.ndarray:
        """[member], the negative log-likelihood, priors included."""
        return np.concatenate([batch.nll for batch in self.internal.batches])

    @property
    def model(self) -> Model:
        """A copy of the model at the estimates, ready to be changed and fitted again."""
        if len(self.internal.batches) > 1:
            raise InputError("these members have different structures; pick one first, as in fit[0]")
        return self.internal.batches[0].model.replace({})

    def summary(self) -> pd.DataFrame:
        """A row per member: converged, status, nll, n_parameters, aic, max_gradient, evaluations and a message."""
        return self.internal.table(lambda batch: [batch.summary()])

    def optima(self) -> pd.DataFrame:
        """After a fit with several `starts`, a row for each optimum that they reached, and otherwise none.

        It has the status, the objective and its `difference` from the `kept` one's, how many `starts` reached it, and
        the last value of the main series.
        """
        table = self.internal.optima
        if table is None or table.empty:
            return pd.DataFrame(columns=["member", "status", "nll", "difference", "starts", "kept"])
        return table.assign(member=table["member"].map(dict(enumerate(self.members))))

    def parameters(self) -> pd.DataFrame:
        """Each parameter's meaning, estimate, sd, 95% limits and role."""
        return self.internal.table(lambda batch: [batch.parameters()])

    def series(self, quantity: str | None = None) -> pd.DataFrame:
        """Estimates by year with 95% limits, of one quantity or all."""
        names = [name for batch in self.internal.batches for name in batch.derived_names(True)]
        known = dict.fromkeys(map(reported_name, names))
        if quantity is not None and quantity not in known:
            raise InputError(f"there is no series {quantity!r}; choose from {', '.join(known) or 'none'}")

        def tables(batch: Batch) -> list[pd.DataFrame]:
            chosen = [name for name in batch.derived_names(True) if quantity in (None, reported_name(name))]
            return [batch.series(name) for name in chosen]

        return self.internal.table(tables, ("quantity", "year", "estimate", "low", "high"))

    def quantities(self) -> pd.DataFrame:
        """The derived quantities that are not by year, with 95% limits."""
        columns = ("quantity", "estimate", "low", "high")
        return self.internal.table(lambda batch: [batch.quantity(name) for name in batch.derived_names(False)], columns)

    def states(self) -> pd.DataFrame:
        """The latent states by year, with standard errors."""

        def tables(batch: Batch) -> list[pd.DataFrame]:
            return [batch.states()] if batch.model.states.numel() else []

        return self.internal.table(tables, ("state", "year"))

    def at_age(self, quantity: str, fleet: str | None = None) -> pd.DataFrame:
        """A table with a row for each year and a column for each age. With several members, the rows are by those too.

        Args:
            quantity: "n" on 1 January; "f"; "selection", which is F over Fbar; or the fitted "catch" or "index".
            fleet: which, where there are several. For a model of several stocks, the stock.
        """
        check_choice("quantity", quantity, at_age.QUANTITIES)
        frames = {part: frame for (own, part), frame in self.internal.age_frames().items() if own == quantity}
        if not frames:
            raise InputError(f"this fit has no {quantity} by age")
        frame = _frame_of_fleet(frames, quantity, fleet)
        return frame.droplevel("member") if len(self) == 1 else frame

    def covariance(self, *names: str | tuple[str, float]) -> pd.DataFrame:
        """The joint covariance of parameters, quantities and (series or state, year) pairs, for a single member.

        Quantities with log-normal limits enter as their logs. Without names, it is that of all parameters.
        """
        batch = self.internal.single("a covariance")
        self.internal.check_likelihood("a covariance")
        model = batch.model
        roles = batch.estimates.roles
        names = names or tuple(model.theta.names)
        laplace = Laplace(self.internal.settings.backend)
        estimated = (roles == Role.ESTIMATED) | (roles == Role.AT_LIMIT)
        curvature = curvature_of(laplace, model, estimated, working_size(model, self.internal.settings.memory_gb))
        matrix = covariance_of(laplace, model, curvature, [locate(batch, name) for name in names])
        labels = [name if isinstance(name, str) else f"{name[0]} {name[1]}" for name in names]
        return pd.DataFrame(to_numpy(matrix[0]), labels, labels)

    def simulate(self, replicates: int, *, seed: int = 1, states: str = "new") -> Model:
        """A model whose members are data sets simulated from this single fit, missing where its own data are.

        Args:
            states: "new" draws the states after the first year anew; "fitted" keeps the estimated ones;
                "conditional" draws them from their distribution given the real data.
        """
        rng.check_replicates(replicates, seed, states)
        return rng.simulate(self.internal.base("simulating"), range(replicates), seed, states)

    def __getitem__(self, key: Any) -> Fit:
        if isinstance(key, str):
            if key not in self.members:
                raise KeyError(f"there is no member {key!r}")
            key = np.array([label == key for label in self.members])
        positions = np.atleast_1d(np.arange(len(self))[key])
        if len(positions) == 0:
            raise InputError("the selection holds no member")
        starts = np.cumsum([0] + [len(batch.model) for batch in self.internal.batches])
        batch_numbers = np.searchsorted(starts, positions, side="right") - 1
        batches = []
        for number, run in groupby(zip(batch_numbers, positions, strict=True), key=lambda pair: pair[0]):
            places = [int(position - starts[number]) for _, position in run]
            batches.append(self.internal.batches[number].select(places))
        return Fit(batches, self.internal.settings, optima_at(self.internal.optima, positions))

    def renamed(self, names: Sequence[Label]) -> Fit:
        """With a new name for each member."""
        if len(names) != len(self):
            raise InputError(f"there are {len(self)} member(s), but {len(names)} name(s)")
        remaining = iter(names)
        batches = []
        for batch in self.internal.batches:
            labels = [next(remaining) for _ in batch.model.labels]
            batches.append(Batch(batch.model.select(range(len(labels)), labels), batch.estimates))
        return Fit(batches, self.internal.settings, self.internal.optima)

    @staticmethod
    def join(fits: Sequence[Fit]) -> Fit:
        """The members of several fits, in order, under the first one's settings."""
        if not fits:
            raise InputError("there are no fits to join")
        runs: list[list[Batch]] = []
        for batch in (batch for fit in fits for batch in fit.internal.batches):
            if runs and _can_join(runs[-1][0], batch):
                runs[-1].append(batch)
            else:
                runs.append([batch])
        tables = []
        for fit, first in zip(fits, np.cumsum([0, *map(len, fits[:-1])]), strict=True):
            if (table := fit.internal.optima) is not None and len(table):
                tables.append(table.assign(member=table["member"] + first))
        optima = pd.concat(tables, ignore_index=True) if tables else None
        return Fit([_joined(run) for run in runs], fits[0].internal.settings, optima)

    def save(self, path: PathLike) -> None:
        """Write data, configuration and estimates to one file, which `torchstock.load` reads."""
        optima = pd.DataFrame() if self.internal.optima is None else self.internal.optima
        saving.save(path, self.internal.batches, self.internal.settings.recorded(), optima)


def _frame_of_fleet(frames: dict[str, pd.DataFrame], quantity: str, fleet: str | None) -> pd.DataFrame:
    if fleet is None and at_age.ALL_FLEETS in frames:
        return frames[at_age.ALL_FLEETS]
    if fleet is None and len(frames) == 1:
        return next(iter(frames.values()))
    for name, frame in frames.items():
        if name.casefold() == str(fleet).casefold():
            return frame
    names = ", ".join(filter(None, frames))
    problem = f"needs a fleet; choose from {names}" if names else "has no fleets"
    raise InputError(f"{quantity} at age {problem}")


def _can_join(first: Batch, second: Batch) -> bool:
    has_same_results = first.estimates.by_key().keys() == second.estimates.by_key().keys()
    return has_same_results and first.model.same_structure(second.model)


def _joined(batches: list[Batch]) -> Batch:
    model = join_models([batch.model for batch in batches])
    moved = [batch.estimates.each(lambda tensor: tensor.to(model.states.device)) for batch in batches]
    return Batch(model, Estimates.joined(moved))


def locate(batch: Batch, name: str | tuple[str, float]) -> tuple[str | None, int]:
    """Where a named scalar is: (None, element) for a parameter, else (derived quantity or states, flat instance)."""
    model = batch.model
    if isinstance(name, str):
        scalars = {reported_name(each): each for each in batch.derived_names(False)}
        if name in scalars and batch.estimates.derived[scalars[name]].ndim == 1:
            return scalars[name], 0
        columns = model.theta.columns(name)
        if len(columns) > 1:
            raise InputError(f"{name} has {len(columns)} elements; name one, as in {name}[0]")
        return None, columns[0]
    series = {reported_name(each): each for each in batch.derived_names(True)}
    quantity, year = name
    if quantity in series and year in model.years:
        return series[quantity], model.years.index(year)
    if quantity in model.state_names() and year in model.times:
        row_start = model.times.index(year) * model.states.shape[2]
        return STATES, row_start + model.state_names().index(quantity)
    years = f"{model.years[0]} to {model.years[-1]}"
    raise InputError(f"there is no {quantity} for {year}; choose from {', '.join(series)} or a state, in {years}")
