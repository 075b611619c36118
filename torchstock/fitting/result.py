"""The result of `fit`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from torchstock.checks import check_choice
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import STATES, covariance_of, curvature_of
from torchstock.engine.optimise.estimates import Estimates, Role
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting import at_age, rng, saving
from torchstock.fitting.batch import Batch, reported_name
from torchstock.fitting.devices import working_size
from torchstock.fitting.internal import Results, Settings
from torchstock.fitting.model import Label, Model, join_models


class Fit:
    """The estimates of every member. `fit[i]`, `fit[i:j]`, `fit[mask]` and `fit["name"]` are fits of some of them."""

    def __init__(self, batches: Sequence[Batch], settings: Settings) -> None:
        self.internal = Results(batches, settings)

    def __len__(self) -> int:
        return sum(len(batch.model) for batch in self.internal.batches)

    def __iter__(self) -> Iterator[Fit]:
        return (
            Fit([x.select([place])], self.internal.settings)
            for x in self.internal.batches
            for place in range(len(x.model))
        )

    def __repr__(self) -> str:
        families = ", ".join(dict.fromkeys(batch.model.family for batch in self.internal.batches))
        return f"<Fit of {families}: {self.converged.sum()} of {len(self)} member(s) converged>"

    @property
    def members(self) -> list[Label]:
        return [label for batch in self.internal.batches for label in batch.model.labels]

    @property
    def converged(self) -> np.ndarray:
        """[member]"""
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

    def parameters(self) -> pd.DataFrame:
        """Each parameter's meaning, estimate, sd, 95% limits and role."""
        return self.internal.table(lambda batch: [batch.parameters()])

    def series(self, quantity: str | None = None) -> pd.DataFrame:
        """Estimates by year with 95% limits, of one quantity or all."""
        known = dict.fromkeys(
            reported_name(name) for batch in self.internal.batches for name in batch.derived_names(True)
        )
        if quantity is not None and quantity not in known:
            raise InputError(f"there is no series {quantity!r}; choose from {', '.join(known) or 'none'}")
        return self.internal.table(
            lambda x: [x.series(name) for name in x.derived_names(True) if quantity in (None, reported_name(name))],
            ("quantity", "year", "estimate", "low", "high"),
        )

    def quantities(self) -> pd.DataFrame:
        """The derived quantities that are not by year, with 95% limits."""
        columns = ("quantity", "estimate", "low", "high")
        return self.internal.table(lambda batch: [batch.quantity(name) for name in batch.derived_names(False)], columns)

    def states(self) -> pd.DataFrame:
        """The latent states by year, with standard errors."""
        return self.internal.table(
            lambda batch: [batch.states()] if batch.model.states.numel() else [], ("state", "year")
        )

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
        if fleet is None and (at_age.ALL_FLEETS in frames or len(frames) == 1):
            fleet = at_age.ALL_FLEETS if at_age.ALL_FLEETS in frames else next(iter(frames))
        chosen = [frame for part, frame in frames.items() if part.casefold() == str(fleet).casefold()]
        if not chosen:
            names = ", ".join(filter(None, frames))
            raise InputError(
                f"{quantity} at age " + (f"needs a fleet; choose from {names}" if names else "has no fleets")
            )
        return chosen[0].droplevel("member") if len(self) == 1 else chosen[0]

    def covariance(self, *names: str | tuple[str, float]) -> pd.DataFrame:
        """The joint covariance of parameters, quantities and (series or state, year) pairs, for a single member.

        Quantities with log-normal limits enter as their logs. Without names, it is that of all parameters.
        """
        batch = self.internal.single("a covariance")
        self.internal.check_likelihood("a covariance")
        model, roles = batch.model, batch.estimates.roles
        names = names or tuple(model.theta.names)
        laplace = Laplace()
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
        runs = groupby(positions, lambda position: int(np.searchsorted(starts, position, side="right")) - 1)
        return Fit(
            [self.internal.batches[n].select([int(p - starts[n]) for p in run]) for n, run in runs],
            self.internal.settings,
        )

    def renamed(self, names: Sequence[Label]) -> Fit:
        """With a new name for each member."""
        if len(names) != len(self):
            raise InputError(f"there are {len(self)} member(s), but {len(names)} name(s)")
        remaining = iter(names)
        models = (
            x.model.select(range(len(x.model)), [next(remaining) for _ in x.model.labels])
            for x in self.internal.batches
        )
        return Fit(
            [Batch(model, x.estimates) for model, x in zip(models, self.internal.batches, strict=True)],
            self.internal.settings,
        )

    @staticmethod
    def join(fits: Sequence[Fit]) -> Fit:
        """The members of several fits, in order, under the first one's settings."""
        if not fits:
            raise InputError("there are no fits to join")
        runs: list[list[Batch]] = []
        for batch in (batch for fit in fits for batch in fit.internal.batches):
            last = runs[-1][0] if runs else None
            if (
                last
                and last.model.same_structure(batch.model)
                and last.estimates.by_key().keys() == batch.estimates.by_key().keys()
            ):
                runs[-1].append(batch)
            else:
                runs.append([batch])
        return Fit([_joined(run) for run in runs], fits[0].internal.settings)

    def save(self, path: PathLike) -> None:
        """Write data, configuration and estimates to one file, which `torchstock.load` reads."""
        saving.save(path, self.internal.batches, asdict(self.internal.settings))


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
        return STATES, model.times.index(year) * model.states.shape[2] + model.state_names().index(quantity)
    years = f"{model.years[0]} to {model.years[-1]}"
    raise InputError(f"there is no {quantity} for {year}; choose from {', '.join(series)} or a state, in {years}")
