"""The result of `fit`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchstock.checks import check_choice
from torchstock.engine.batched import to_numpy
from torchstock.engine.laplace.marginal import Laplace
from torchstock.engine.laplace.uncertainty import STATES, covariance_of, curvature_of
from torchstock.engine.optimise.estimation import Role, concatenate, with_uncertainty
from torchstock.engine.optimise.lbfgs import Stopping
from torchstock.engine.optimise.status import Status
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting import at_age, rng, saving
from torchstock.fitting.batch import Batch, reported_name
from torchstock.fitting.devices import working_size
from torchstock.fitting.model import Label, Model, join_models

_TARGET = 1e-6


@dataclass(frozen=True)
class Settings:
    """How a fit was made. Refits inherit them."""

    standard_errors: bool = True
    tolerance: float = 1e-3
    max_evaluations: int = 3000
    memory_gb: float = 1.0

    def __post_init__(self) -> None:
        for name in ("tolerance", "max_evaluations", "memory_gb"):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"{name} is {getattr(self, name)}; give a number above zero")

    def stopping(self) -> Stopping:
        # A Hessian tells a flat direction from a curved one only very near the optimum.
        target = min(self.tolerance, _TARGET) if self.standard_errors else self.tolerance
        return Stopping(self.tolerance, target, self.max_evaluations)


class Fit:
    """The estimates of every member. `fit[i]`, `fit[i:j]`, `fit[mask]` and `fit["name"]` are fits of some of them."""

    def __init__(self, batches: Sequence[Batch], settings: Settings) -> None:
        self._batches = list(batches)
        self._settings = settings
        self._completed: Batch | None = None

    def __len__(self) -> int:
        return sum(len(batch.model) for batch in self._batches)

    def __iter__(self) -> Iterator[Fit]:
        return (Fit([x.select([place])], self._settings) for x in self._batches for place in range(len(x.model)))

    def __repr__(self) -> str:
        families = ", ".join(dict.fromkeys(batch.model.family for batch in self._batches))
        return f"<Fit of {families}: {self.converged.sum()} of {len(self)} member(s) converged>"

    @property
    def members(self) -> list[Label]:
        return [label for batch in self._batches for label in batch.model.labels]

    @property
    def converged(self) -> np.ndarray:
        """[member]"""
        return np.concatenate([batch.array("status")[:, 0] == Status.CONVERGED for batch in self._batches])

    @property
    def nll(self) -> np.ndarray:
        """[member], the negative log-likelihood, priors included."""
        return np.concatenate([batch.array("nll")[:, 0] for batch in self._batches])

    @property
    def model(self) -> Model:
        """A copy of the model at the estimates, ready to be changed and fitted again."""
        if len(self._batches) > 1:
            raise InputError("these members have different structures; pick one first, as in fit[0]")
        return self._batches[0].model.replace({})

    def _table(self, tables: Callable[[Batch], Sequence[pd.DataFrame]], columns: Sequence[str] = ()) -> pd.DataFrame:
        parts = [table for batch in self._batches for table in tables(batch)]
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["member", *columns])

    def summary(self) -> pd.DataFrame:
        """A row per member: converged, status, nll, n_parameters, aic, max_gradient, evaluations and a message."""
        return self._table(lambda batch: [batch.summary()])

    def parameters(self) -> pd.DataFrame:
        """Each parameter's meaning, estimate, sd, 95% limits and role."""
        return self._table(lambda batch: [batch.parameters()])

    def series(self, quantity: str | None = None) -> pd.DataFrame:
        """Estimates by year with 95% limits, of one quantity or all."""
        known = dict.fromkeys(reported_name(name) for batch in self._batches for name in batch.derived_names(True))
        if quantity is not None and quantity not in known:
            raise InputError(f"there is no series {quantity!r}; choose from {', '.join(known) or 'none'}")
        return self._table(
            lambda x: [x.series(name) for name in x.derived_names(True) if quantity in (None, reported_name(name))],
            ("quantity", "year", "estimate", "low", "high"),
        )

    def quantities(self) -> pd.DataFrame:
        """The derived quantities that are not by year, with 95% limits."""
        columns = ("quantity", "estimate", "low", "high")
        return self._table(lambda batch: [batch.quantity(name) for name in batch.derived_names(False)], columns)

    def states(self) -> pd.DataFrame:
        """The latent states by year, with standard errors."""
        return self._table(lambda batch: [batch.states()] if batch.model.states.numel() else [], ("state", "year"))

    def at_age(self, quantity: str, fleet: str | None = None) -> pd.DataFrame:
        """A table with a row for each year and a column for each age. With several members, the rows are by those too.

        Args:
            quantity: "n" on 1 January; "f"; "selection", which is F over Fbar; or the fitted "catch" or "index".
            fleet: which, where there are several. For a model of several stocks, the stock.
        """
        check_choice("quantity", quantity, at_age.QUANTITIES)
        frames = {part: frame for (own, part), frame in self._age_frames().items() if own == quantity}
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

    @torch.no_grad()
    def _age_frames(self) -> dict[tuple[str, str], pd.DataFrame]:
        """By quantity and fleet."""
        frames: dict[tuple[str, str], list[pd.DataFrame]] = {}
        for batch in self._batches:
            has_estimates = np.isfinite(batch.array("nll")[:, 0]) | (not batch.model.is_minimised)
            for table in batch.model.age_tables():
                frame = at_age.frame_of(table, batch.model, has_estimates)
                frames.setdefault((table.quantity, table.part), []).append(frame)
        return {key: pd.concat(own) for key, own in frames.items()}

    def covariance(self, *names: str | tuple[str, float]) -> pd.DataFrame:
        """The joint covariance of parameters, quantities and (series or state, year) pairs, for a single member.

        Quantities with log-normal limits enter as their logs. Without names, it is that of all parameters.
        """
        batch = self._single("a covariance")
        self._check_likelihood("a covariance")
        model, roles = batch.model, batch.estimates["roles"]
        names = names or tuple(model.theta.names)
        laplace = Laplace()
        estimated = (roles == Role.ESTIMATED) | (roles == Role.AT_LIMIT)
        curvature = curvature_of(laplace, model, estimated, working_size(model, self._settings.memory_gb))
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
        return rng.simulate(self._base("simulating"), range(replicates), seed, states)

    def _single(self, purpose: str) -> Batch:
        if len(self) != 1:
            raise InputError(f"{purpose} needs a single fit, but this has {len(self)} members; pick one, as in fit[0]")
        if not self.converged[0]:
            raise InputError(f"{purpose} needs a converged fit, but {self.summary()['message'][0]}")
        return self._batches[0]

    def _check_likelihood(self, purpose: str) -> None:
        for model in (batch.model for batch in self._batches if not batch.model.has_likelihood):
            raise InputError(
                f"{purpose} needs a likelihood, which {model.family} lacks; use a bootstrap or another model"
            )

    def _with_errors(self) -> Batch:
        """The single member with standard errors, computed now if the fit was made without."""
        (batch,) = self._batches
        if "hessian" not in batch.estimates and self._completed is None:
            working = working_size(batch.model, self._settings.memory_gb)
            self._completed = Batch(batch.model, with_uncertainty(batch.model, batch.estimates, working))
        return self._completed or batch

    def _base(self, purpose: str) -> Model:
        """The single fitted model, with the Hessian that guides its refits."""
        return self._single(purpose).model.replace({"hessian": self._with_errors().estimates["hessian"]})

    def __getitem__(self, key: Any) -> Fit:
        if isinstance(key, str):
            if key not in self.members:
                raise KeyError(f"there is no member {key!r}")
            key = np.array([label == key for label in self.members])
        positions = np.atleast_1d(np.arange(len(self))[key])
        if len(positions) == 0:
            raise InputError("the selection holds no member")
        starts = np.cumsum([0] + [len(batch.model) for batch in self._batches])
        runs = groupby(positions, lambda position: int(np.searchsorted(starts, position, side="right")) - 1)
        return Fit([self._batches[n].select([int(p - starts[n]) for p in run]) for n, run in runs], self._settings)

    def renamed(self, names: Sequence[Label]) -> Fit:
        """With a new name for each member."""
        if len(names) != len(self):
            raise InputError(f"there are {len(self)} member(s), but {len(names)} name(s)")
        remaining = iter(names)
        models = (x.model.select(range(len(x.model)), [next(remaining) for _ in x.model.labels]) for x in self._batches)
        return Fit([Batch(model, x.estimates) for model, x in zip(models, self._batches, strict=True)], self._settings)

    @staticmethod
    def join(fits: Sequence[Fit]) -> Fit:
        """The members of several fits, in order, under the first one's settings."""
        if not fits:
            raise InputError("there are no fits to join")
        runs: list[list[Batch]] = []
        for batch in (batch for fit in fits for batch in fit._batches):
            last = runs[-1][0] if runs else None
            if last and last.model.same_structure(batch.model) and last.estimates.keys() == batch.estimates.keys():
                runs[-1].append(batch)
            else:
                runs.append([batch])
        return Fit([_joined(run) for run in runs], fits[0]._settings)

    def save(self, path: PathLike) -> None:
        """Write data, configuration and estimates to one file, which `torchstock.load` reads."""
        saving.save(path, self._batches, asdict(self._settings))


def _joined(batches: list[Batch]) -> Batch:
    model = join_models([batch.model for batch in batches])
    moved = [{name: tensor.to(model.states.device) for name, tensor in batch.estimates.items()} for batch in batches]
    return Batch(model, concatenate(moved))


def locate(batch: Batch, name: str | tuple[str, float]) -> tuple[str | None, int]:
    """Where a named scalar is: (None, element) for a parameter, else (derived quantity or states, flat instance)."""
    model = batch.model
    if isinstance(name, str):
        scalars = {reported_name(each): each for each in batch.derived_names(False)}
        if name in scalars and batch.estimates[f"value.{scalars[name]}"].ndim == 1:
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
