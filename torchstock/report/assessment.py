"""What a report is about: a fit, and the studies of it, each of which is run once at most."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import pandas as pd
import torch

from torchstock import advice, studies
from torchstock.data.manifest import Manifest
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting.model import Model
from torchstock.fitting.result import Fit
from torchstock.gadget.model.gadget import Gadget
from torchstock.models.biomass.spict import SPiCT
from torchstock.models.mixed.model import MixedStock
from torchstock.models.sam.model import SAM
from torchstock.report.annotations import Annotations
from torchstock.studies.study import Study

STARTS = 8
_SPICT_STARTS = 10
_SPICT_JITTER = 1.0  # as its checklist has them
_USUAL_OPTIONS = {f"Status quo × {factor}": ("multiplier", factor) for factor in (0.5, 0.75, 1.25, 1.5)}
NO_REFITS = "no refits were asked for; give a number of peels"


@dataclass
class Assessment:
    """Each method gives its study, or raises an `InputError` that says why there is none.

    Attributes:
        peels: of the retrospective and the hindcast. With 0 there are no refits at all.
        manifest: of the input, if it is known.
        advice_settings: an advice.toml, for the catch options.
    """

    fit: Fit
    peels: int
    device: torch.device
    annotations: Annotations
    manifest: Manifest | None = None
    advice_settings: PathLike | None = None
    _outcomes: dict[str, Study | InputError] = field(default_factory=dict)

    @cached_property
    def model(self) -> Model:
        return self.fit.model

    @cached_property
    def summary(self) -> pd.Series:
        return self.fit.summary().iloc[0]

    @cached_property
    def series_names(self) -> list[str]:
        return self.fit.series()["quantity"].unique().tolist()

    def _once(self, name: str, run: Callable[[], Study]) -> Study:
        if name not in self._outcomes:
            try:
                self._outcomes[name] = run()
            except InputError as error:
                self._outcomes[name] = error
        outcome = self._outcomes[name]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    def _refits(self, name: str, run: Callable[[], Study]) -> Study:
        if not self.peels:
            raise InputError(NO_REFITS)
        return self._once(name, run)

    def residuals(self) -> Study:
        if isinstance(self.model, Gadget):
            raise InputError("Gadget's scores are no likelihood, so its residuals have no test")
        return self._once("residuals", lambda: studies.residuals(self.fit, device=self.device))

    def has_process(self) -> bool:
        """Whether it has yearly steps to give process residuals."""
        if isinstance(self.model, SAM | MixedStock):
            return True
        try:
            self.process_residuals()
        except InputError:
            return False
        return True

    def process_residuals(self) -> Study:
        return self._once("process", lambda: studies.process_residuals(self.fit, device=self.device))

    def retro(self) -> Study:
        cut = "spict" if isinstance(self.model, SPiCT) else "time"
        return self._refits("retro", lambda: studies.retro(self.fit, self.peels, cut=cut, device=self.device))

    def hindcast(self) -> Study:
        if isinstance(self.model, Gadget):
            raise InputError("Gadget's components are not predicted one by one")
        return self._refits("hindcast", lambda: studies.hindcast(self.fit, self.peels, device=self.device))

    def leave_out(self) -> Study:
        table = self.model.observation_table()
        if table["fleet"][table["kind"] == "index"].nunique() < 2:
            raise InputError("the model has no second index")
        return self._refits("leave-out", lambda: studies.leave_out(self.fit, device=self.device))

    def optima(self) -> pd.DataFrame:
        """Each optimum that other starts reach, with its objective's `difference` from the fit's, and its `starts`.

        A fit from several starts knows its own. SPiCT's checklist scatters its starts farther, so those are run too.
        """
        own = self.fit.optima().drop(columns="member")
        has_checklist = isinstance(self.model, SPiCT) and self.peels > 0
        if own.empty:
            return self._jittered()
        if not has_checklist or not self.summary["converged"]:
            return own
        return pd.concat([own.assign(search="the fit's"), self._jittered().assign(search="the checklist's")])

    def _jittered(self) -> pd.DataFrame:
        run = partial(studies.jitter, self.fit, STARTS, device=self.device)
        if isinstance(self.model, SPiCT):
            run = partial(studies.jitter, self.fit, _SPICT_STARTS, sd=_SPICT_JITTER, device=self.device)
        return self._refits("jitter", run).table.drop(columns="members")

    def checklist(self) -> Study:
        """SPiCT's, from the studies that have been run already."""
        at_hand = [each for each in self._outcomes.values() if isinstance(each, Study)]
        return self._refits(
            "checklist", lambda: studies.checklist(self.fit, self.peels, studies=at_hand, device=self.device)
        )

    def reference_points(self) -> Study:
        return self._once("reference-points", lambda: advice.reference_points(self.fit))

    def catch_options(self) -> Study:
        """Without an advice.toml, which has the user's own options, multiples of the last F are added."""
        own = _USUAL_OPTIONS if self.advice_settings is None else None
        points = self.annotations.advice_points()
        return self._once("options", lambda: advice.options(self.fit, self.advice_settings, points=points, own=own))
