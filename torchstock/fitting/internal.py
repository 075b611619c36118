"""The inside of a `Fit`, for the folders that study, advise on and write fits. It is no part of the public surface."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchstock.checks import check_choice
from torchstock.engine.laplace.backends import BACKENDS, using_backend
from torchstock.engine.optimise.estimation import with_uncertainty
from torchstock.engine.optimise.lbfgs import Stopping
from torchstock.errors import InputError
from torchstock.fitting import at_age
from torchstock.fitting.batch import Batch
from torchstock.fitting.capabilities import HasAgeTables
from torchstock.fitting.devices import working_size
from torchstock.fitting.model import Model

_TARGET = 1e-6


@dataclass(frozen=True)
class Settings:
    """How a fit was made. Refits inherit them."""

    standard_errors: bool = True
    tolerance: float = 1e-3
    max_evaluations: int = 3000
    memory_gb: float = 1.0
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, BACKENDS)
        for name in ("tolerance", "max_evaluations", "memory_gb"):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"{name} is {getattr(self, name)}; give a number above zero")

    def recorded(self) -> dict[str, Any]:
        """What a saved fit keeps. The back end is the choice of whoever opens it."""
        return {name: value for name, value in asdict(self).items() if name != "backend"}

    def stopping(self) -> Stopping:
        # A Hessian tells a flat direction from a curved one only very near the optimum.
        target = min(self.tolerance, _TARGET) if self.standard_errors else self.tolerance
        return Stopping(self.tolerance, target, self.max_evaluations)


class Results:
    """Batches of members, each of one structure. A `purpose` opens the message where they cannot serve for it."""

    def __init__(self, batches: Sequence[Batch], settings: Settings, optima: pd.DataFrame | None = None) -> None:
        self.batches = list(batches)
        self.settings = settings
        self.optima = optima
        self._completed: Batch | None = None

    def table(self, tables: Callable[[Batch], Sequence[pd.DataFrame]], columns: Sequence[str] = ()) -> pd.DataFrame:
        """Each batch's tables, end to end. `columns` are those of an empty result."""
        parts = [table for batch in self.batches for table in tables(batch)]
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["member", *columns])

    def single(self, purpose: str) -> Batch:
        """The one converged member."""
        count = sum(len(batch.model) for batch in self.batches)
        if count != 1:
            raise InputError(f"{purpose} needs a single fit, but this has {count} members; pick one, as in fit[0]")
        (batch,) = self.batches
        if not batch.converged[0]:
            raise InputError(f"{purpose} needs a converged fit, but {batch.summary()['message'][0]}")
        return batch

    def check_likelihood(self, purpose: str) -> None:
        lacking = [batch.model.family for batch in self.batches if not batch.model.has_likelihood]
        if lacking:
            problem = f"{purpose} needs a likelihood, which {lacking[0]} lacks"
            raise InputError(f"{problem}; use a bootstrap or another model")

    def with_errors(self) -> Batch:
        """The only batch with standard errors, computed now if the fit was made without."""
        (batch,) = self.batches
        if batch.estimates.hessian is None and self._completed is None:
            working = working_size(batch.model, self.settings.memory_gb)
            with using_backend(self.settings.backend):
                self._completed = Batch(batch.model, with_uncertainty(batch.model, batch.estimates, working))
        return self._completed or batch

    def base(self, purpose: str) -> Model:
        """The single fitted model, with the Hessian that guides its refits."""
        model = self.single(purpose).model
        hessian = self.with_errors().estimates.hessian
        assert hessian is not None
        return model.replace({"hessian": hessian})

    @torch.no_grad()
    def age_frames(self) -> dict[tuple[str, str], pd.DataFrame]:
        """By quantity and fleet."""
        frames: dict[tuple[str, str], list[pd.DataFrame]] = {}
        for batch in self.batches:
            model = batch.model
            if not isinstance(model, HasAgeTables):
                continue
            # A model that is not minimised, such as a VPA, has results but no objective.
            has_estimates = np.isfinite(batch.nll) | (not model.is_minimised)
            for table in model.age_tables():
                frame = at_age.frame_of(table, model, has_estimates)
                frames.setdefault((table.quantity, table.part), []).append(frame)
        return {key: pd.concat(own) for key, own in frames.items()}
