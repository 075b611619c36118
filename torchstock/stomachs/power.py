"""Simulated stomachs, and how many it takes to detect a feeding pattern."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchstock.checks import check_number
from torchstock.errors import InputError, warn
from torchstock.fitting import rng
from torchstock.fitting.distributed import is_leader
from torchstock.fitting.fit import fit_models
from torchstock.fitting.internal import Settings
from torchstock.fitting.runner import Report, Run, RunOptions, Scenario, run_scenarios
from torchstock.stomachs import contents
from torchstock.stomachs.contents import DAY, Predators, Prey
from torchstock.stomachs.evacuation import Evacuation
from torchstock.stomachs.harmonics import best_of, candidates, chi_square_p, statistics
from torchstock.stomachs.model import HOURS, Feeding
from torchstock.stomachs.table import Stomachs, read_stomachs
from torchstock.studies.study import Study

MAX_STOMACHS = 10_000
_FOR_THE_STARTS = 200  # stomachs
SANDEEL = Evacuation(1.29e-3, 5.7, (0.003, 3.0))
"""The paper's resistance and energy. The length-weight relation is a round one of our own."""


@dataclass(frozen=True)
class FeedingScenario:
    """Predators that are caught at any hour. By default they are like the paper's cod, and eat sandeel.

    Attributes:
        intensity: prey per hour, at evenly spaced hours from midnight on. A squared Fourier series joins them.
        predator_lengths: the ends of their uniform distribution, in cm.
        prey_length, prey_length_sd: the median in cm, and the sd of the log.
    """

    intensity: Sequence[float]
    predator_lengths: tuple[float, float] = (28.0, 64.0)
    temperature: float = 14.0
    prey_length: float = 12.25
    prey_length_sd: float = 0.15
    evacuation: Evacuation = SANDEEL

    def __post_init__(self) -> None:
        if np.ndim(self.intensity) != 1 or not 1 <= len(self.intensity) <= 96 or not any(self.intensity):
            raise InputError("the intensity must be 1 to 96 numbers of prey per hour, not all zero")
        for each in self.intensity:
            check_number("an intensity", each, 0, 100)
        for each in (*self.predator_lengths, self.prey_length):
            check_number("a length", each, 0.1, 250)
        check_number("temperature", self.temperature, -3, 40)
        check_number("prey_length_sd", self.prey_length_sd, 0, 1)
        if None in (self.evacuation.resistance, self.evacuation.energy, self.evacuation.length_weight):
            raise InputError("a scenario's evacuation needs a resistance, an energy and a length_weight")

    def _coefficients(self) -> np.ndarray:
        count = len(self.intensity)
        spectrum = np.fft.rfft(np.sqrt(self.intensity)) * 2 / count
        if count % 2 == 0:
            spectrum[-1] /= 2  # the fastest wave is its own mirror image
        cosines_and_sines = np.column_stack([spectrum.real, -spectrum.imag]).ravel()
        return np.delete(cosines_and_sines, 1)  # the constant has no sine

    def intensity_at(self, hours: Sequence[float]) -> np.ndarray:
        return contents.fourier(self._coefficients(), np.asarray(hours, dtype=float))

    def _menu(self, stream: np.random.Generator, count: int) -> np.ndarray:
        """[prey, 3]: the fresh mass, length and factor of ρ."""
        evacuation = self.evacuation
        lengths = self.prey_length * np.exp(stream.normal(0, self.prey_length_sd, count))
        a, b = evacuation.length_weight or (0, 0)
        rates = np.full(count, evacuation.of_prey(evacuation.resistance, evacuation.energy))
        return np.column_stack([a * lengths**b, lengths, rates])

    def _drawn(self, count: int, streams: Sequence[np.random.Generator]) -> tuple[Any, list[Predators], list[Prey]]:
        """For each stream: the predators' lengths, the predators, and their prey."""
        check_number("stomachs", count, 1, MAX_STOMACHS, whole=True)
        lengths = []
        predators = []
        for stream in streams:
            lengths.append(stream.uniform(min(self.predator_lengths), max(self.predator_lengths), count))
            rates = self.evacuation.of_predator(lengths[-1], self.temperature)
            predators.append(Predators(stream.uniform(0, DAY, count), rates))
        prey = contents.simulated(streams, self._coefficients(), predators, self._menu, self.evacuation)
        return lengths, predators, prey

    def stomachs(self, count: int, *, seed: int = 1) -> Stomachs:
        """One sample, as if it had been read from tables."""
        rng.check_replicates(1, seed)
        (lengths,), (predators,), (prey,) = self._drawn(count, rng.streams(seed, [0]))
        if not len(prey.owner):
            raise InputError("all these stomachs are empty; simulate more, or raise the intensity")
        eaters = {"predator": range(count), "length": lengths, "temperature": self.temperature, "time": predators.time}
        eaten = {"predator": prey.owner, "length": prey.length, "mass": prey.mass.clip(1e-9)}
        return read_stomachs(pd.DataFrame(eaters), pd.DataFrame(eaten).sort_values("predator", kind="stable"))

    def model(self, count: int, replicates: int | range, *, seed: int = 1, **settings: Any) -> Feeding:
        """A member for each sample of `count` stomachs. `settings` are those of `Feeding`."""
        members = replicates if isinstance(replicates, range) else range(replicates)
        rng.check_replicates(len(members), seed)
        first = Feeding(self.stomachs(_FOR_THE_STARTS, seed=seed), self.evacuation, heavier=10, **settings)
        _, predators, prey = self._drawn(count, rng.streams(seed, members))
        batch = first.with_contents(predators, prey)
        return batch.select(range(len(members)), members)


def _tests(
    scenario: FeedingScenario,
    count: int,
    options: dict[str, Any],
    is_null: bool,
    members: range,
    settings: Settings,
    device: torch.device,
    report: Report,
) -> dict[str, Tensor]:
    numbers = members
    only = None
    if is_null:
        # Its samples have random numbers of their own, and only one test is asked of them.
        numbers = range(rng.MAX_REPLICATES + members.start, rng.MAX_REPLICATES + members.stop)
        only = (0, options["harmonics"])
    model = scenario.model(count, numbers, seed=options["seed"], harmonics=options["harmonics"])
    batch, orders = candidates(model, options["starts"], options["seed"], only)
    found = fit_models([batch], settings, device)
    nll, best = best_of(found, orders)
    estimates = found.internal.batches[0].estimates.each(lambda tensor: tensor.cpu()[best])
    return {
        "value.intensity": estimates.derived["intensity"],
        "value.ration": estimates.derived["ration"],
        "nlls": torch.from_numpy(nll),
        "values": estimates.values[:, -1],
        "horizon": model.horizon.expand(len(model)),
    }


def feeding_power(
    scenario: FeedingScenario,
    stomachs: Sequence[int] = (10, 25, 50, 100),
    replicates: int = 100,
    *,
    seed: int = 1,
    harmonics: int = 2,
    starts: int = 2,
    significance: float = 0.05,
    **run: Unpack[RunOptions],
) -> Study:
    """For each number of stomachs, what `feeding_pattern` finds. The tables are `power` and `samples`.

    The `power` is the share of the samples in which constant feeding is rejected, and `all_harmonics` the share in
    which every smaller model is. A sample whose fits fail counts as one in which nothing was detected.
    As χ² rejects too often, the `critical` statistic is raised to that of as many samples with constant feeding.
    """
    rng.check_replicates(replicates, seed)
    check_number("harmonics", harmonics, 1, whole=True)
    check_number("starts", starts, 1, 1000, whole=True)
    check_number("significance", significance, 1e-12, 0.5)
    if not isinstance(scenario, FeedingScenario) or np.ndim(stomachs) != 1 or not len(stomachs):
        raise InputError("a power study takes a FeedingScenario, and a list of numbers of stomachs")
    options = {"replicates": replicates, "seed": seed, "harmonics": harmonics, "starts": starts}
    sizes = sorted(set(stomachs))
    where = Run(**run)
    truth = scenario.intensity_at(HOURS[:-1])
    constant = replace(scenario, intensity=[float(truth.mean())])

    def samples_of(source: FeedingScenario, size: int, is_null: bool) -> Scenario:
        template = source.model(size, 1, seed=seed, harmonics=harmonics)
        work = partial(_tests, source, size, options, is_null)
        return Scenario(template, range(replicates), None, f"{size} constant" if is_null else str(size), work=work)

    scenarios = [samples_of(scenario, size, False) for size in sizes]
    described = options | {"scenario": str(asdict(scenario) | {"intensity": list(map(float, scenario.intensity))})}
    settings = Settings(standard_errors=False, memory_gb=where.memory_gb or 1.0)
    results, watcher = run_scenarios("feeding-power", scenarios, described, settings, where)
    # In a folder of their own, so that a study that was stored without them resumes.
    apart = replace(where, out=None if where.out is None else Path(where.out) / "constant", logdir=None)
    nulls, _ = run_scenarios(
        "feeding-power", [samples_of(constant, x, True) for x in sizes], described, settings, apart
    )

    criticals = [_critical(null["nlls"].numpy(), harmonics, significance) for null in nulls]
    parts = [
        _samples(size, kept, truth, critical, significance)
        for size, kept, critical in zip(sizes, results, criticals, strict=True)
    ]
    samples = pd.concat(parts, ignore_index=True)
    table = _power(samples, harmonics).assign(true_ration=DAY * truth.mean(), critical=criticals)
    study = Study("feeding-power", {"power": table, "samples": samples})
    if is_leader():
        if where.out is not None:
            study.write(where.out)
        watcher.draw(study)
    if samples["failed"].any():
        warn(f"{samples['failed'].sum()} of {len(samples)} samples could not be fitted, and count as undetected")
    return study


def _critical(null_nll: np.ndarray, harmonics: int, significance: float) -> float:
    """The statistic over which constant feeding is rejected: by χ², and among samples in which it is true."""
    simulated = statistics(null_nll)[:, 0]
    simulated = simulated[np.isfinite(simulated)]
    by_chi_square = scipy.stats.chi2.isf(significance, 2 * harmonics)
    return max(by_chi_square, np.quantile(simulated, 1 - significance, method="weibull")) if len(simulated) else np.inf


def _samples(
    size: int, kept: dict[str, Tensor], truth: np.ndarray, critical: float, significance: float
) -> pd.DataFrame:
    """A row for each sample of this size, with what the chosen model gives."""
    nll = kept["nlls"].numpy()
    failed = np.isnan(nll).any(1)
    p = chi_square_p(nll)
    is_rejected = p < significance
    is_rejected[:, 0] = statistics(nll)[:, 0] > critical
    chosen = (~is_rejected).argmax(1)
    rows = np.arange(len(nll))
    intensity = kept["value.intensity"].numpy()[rows, chosen, :-1]  # without 24 o'clock, which repeats midnight
    found = {
        "p_of_constant": p[:, 0],
        "harmonics": chosen,
        "error": np.abs(intensity - truth).mean(1),
        "ration": kept["value.ration"].numpy()[rows, chosen],
    }
    return pd.DataFrame({"stomachs": size, "replicate": rows, "failed": failed}).join(pd.DataFrame(found)[~failed])


def _power(samples: pd.DataFrame, harmonics: int) -> pd.DataFrame:
    found = samples.assign(power=samples["harmonics"] > 0, all_harmonics=samples["harmonics"] == harmonics)
    return found.groupby("stomachs", as_index=False).agg(
        power=("power", "mean"),
        power_se=("power", "sem"),
        all_harmonics=("all_harmonics", "mean"),
        mean_error=("error", "mean"),
        ration=("ration", "mean"),
        failed=("failed", "sum"),
    )
