"""Many refits, cut into chunks that are made when needed, shared among processes and stored as they finish."""

from __future__ import annotations

import hashlib
import json
import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from torchstock.engine.batched import to_numpy
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting.devices import chunk_size
from torchstock.fitting.fit import fit_models
from torchstock.fitting.launching import Team, check_devices, launch, one_thread, outside_team
from torchstock.fitting.protocol import Label, Model
from torchstock.fitting.result import Settings
from torchstock.fitting.store import Chunk, Store
from torchstock.fitting.tables import Batch
from torchstock.fitting.watching import Watcher

_LARGEST_CPU_CHUNK = 1024  # members; about what an interruption may cost
_BULKY = ("states", "sd.states", "hessian", "covariance", "gradient")
_STARTS = ("theta.values", "states", "hessian")

Report = Callable[[Mapping[str, float], int], None]
"""Takes numbers to log, and how many members' worth of the chunk is done."""


class RunOptions(TypedDict, total=False):
    """The keyword arguments that every study of refits takes; `Run` explains them."""

    out: PathLike | None
    device: str | torch.device
    devices: int
    logdir: PathLike | None
    progress: bool
    chunk_size: int | None
    memory_gb: float | None


@dataclass(frozen=True)
class Run:
    """Where and how a study runs. None of it changes the results.

    Attributes:
        out: a folder for the tables and the finished chunks. Running the same study there again resumes it.
        device, devices: "auto", "cpu" or "cuda", and the number of processes, each with a core or a GPU.
        logdir: a folder in which to start a TensorBoard run.
        progress: show a progress bar, if the output is a terminal or notebook.
        chunk_size: the most members in a chunk.
        memory_gb: about how much working memory each process uses; by default that of the base fit.
    """

    out: PathLike | None = None
    device: str | torch.device = "auto"
    devices: int = 1
    logdir: PathLike | None = None
    progress: bool = False
    chunk_size: int | None = None
    memory_gb: float | None = None

    def __post_init__(self) -> None:
        check_devices(self.device, self.devices)
        if self.chunk_size is not None and not (isinstance(self.chunk_size, int) and self.chunk_size > 0):
            raise InputError(f"the chunk size is {self.chunk_size}; give a whole number above zero")


@dataclass(frozen=True)
class Arm:
    """Refits of one model.

    Attributes:
        template: a single member like them all, on the CPU.
        make: from positions among `labels` to their model, and to tensors [member, ...] to keep with its estimates.
        sources: other models on which the members depend.
        work: in place of `make` and one fit, for members that take many. It gives all the tensors to keep.
    """

    template: Model
    labels: Sequence[Label]
    make: Callable[[range], tuple[Model, Mapping[str, Tensor]]] | None
    scenario: str = ""
    sources: Sequence[Model] = field(default=())
    work: Callable[[range, Settings, torch.device, Report], Mapping[str, Tensor]] | None = None

    def done(
        self, members: range, settings: Settings, device: torch.device, watcher: Watcher | None
    ) -> Mapping[str, Tensor]:
        if self.work is not None:
            return self.work(members, settings, device, (lambda *_: None) if watcher is None else watcher.report)
        assert self.make is not None
        model, kept = self.make(members)
        (batch,) = fit_models([model], settings, device, None if watcher is None else watcher.observe)._batches
        return {**batch.estimates, **kept, "horizon": model.horizon.expand(len(model))}


def _digest(models: Sequence[Model]) -> str:
    """Of all that defines these models but their starting values."""
    digest = hashlib.sha256()
    for model in models:
        structure = {key: value for key, value in model.structure().items() if key != "lineage"}
        digest.update(json.dumps([model.family, model.theta.names, structure], sort_keys=True).encode())
        for name, tensor in model.member_tensors():
            if name not in _STARTS:
                # Single precision hides the last digits, in which logarithms differ between machines.
                digest.update(np.nan_to_num(to_numpy(tensor).astype(np.float32), nan=-1.5e38).tobytes())
    return digest.hexdigest()


def _cut(arms: Sequence[Arm], run: Run, settings: Settings, processes: int) -> list[Chunk]:
    """Chunks of even size, as many for each process."""
    chunks = []
    for number, arm in enumerate(arms):
        largest = chunk_size(arm.template, settings.memory_gb)
        if check_devices(run.device, run.devices).type == "cpu":
            largest = min(largest, _LARGEST_CPU_CHUNK)
        size, share = len(arm.labels), processes // math.gcd(processes, len(arms))
        count = min(math.ceil(size / (run.chunk_size or largest) / share) * share, size)
        chunks += [(number, size * part // count, size * (part + 1) // count) for part in range(count)]
    return chunks


def _work(
    arms: Sequence[Arm],
    settings: Settings,
    store: Store,
    chunks: list[Chunk],
    todo: list[Chunk],
    watcher: Watcher,
    team: Team,
) -> None:
    with ExitStack() as stack:
        stack.enter_context(one_thread())
        if team.rank == 0:
            stack.enter_context(watcher)
        for chunk in todo[team.rank :: team.size]:
            tensors = arms[chunk[0]].done(range(*chunk[1:]), settings, team.device, watcher if team.rank == 0 else None)
            store.write(chunk, {name: to_numpy(tensor) for name, tensor in tensors.items() if name not in _BULKY})
            watcher.stored(sum(each[2] - each[1] for each in chunks if store.exists(each)))
        team.wait()


def run_arms(
    name: str, arms: Sequence[Arm], options: Mapping[str, Any], settings: Settings, run: Run
) -> tuple[list[Batch], Watcher]:
    """Each arm's estimates, without states and covariances. `options` is what else tells this study from others."""
    place = check_devices(run.device, run.devices)
    outside = outside_team(place, run.devices)
    team = outside or Team(place)
    if outside and run.out is None:
        raise InputError("under torchrun or SLURM a study needs an output folder that every process can reach")
    processes = team.size if outside else run.devices
    models = [model for arm in arms for model in (arm.template, *arm.sources)]
    identity = {"kind": name, **options, "scenarios": [arm.scenario for arm in arms]}
    identity |= {key: value for key, value in asdict(settings).items() if key != "memory_gb"}
    identity["data or configuration"] = _digest(models)
    anchor = [value for model in models for value in model.theta.values.detach().flatten().tolist()]

    with ExitStack() as stack:
        store = Store(run.out or stack.enter_context(tempfile.TemporaryDirectory(prefix="torchstock-")))
        chunks = team.from_leader(lambda: store.claim(identity, anchor, _cut(arms, run, settings, processes)))
        todo = team.from_leader(lambda: [chunk for chunk in chunks if not store.is_whole(chunk)])
        total = sum(len(arm.labels) for arm in arms)
        watcher = Watcher(name, total, run.logdir if team.rank == 0 else None, run.progress)
        watcher.resume(total - sum(end - first for _, first, end in todo), max(min(processes, len(todo)), 1))
        work = partial(_work, arms, settings, store, chunks, todo, watcher)
        if outside or min(processes, len(todo)) <= 1:
            work(team)
        else:
            with one_thread():
                launch(work, place, min(processes, len(todo)))
        return [_collect(arm, [x for x in chunks if x[0] == n], store) for n, arm in enumerate(arms)], watcher


def _collect(arm: Arm, chunks: list[Chunk], store: Store) -> Batch:
    arrays: dict[str, np.ndarray] = {}
    for chunk in chunks:
        for name, array in store.read(chunk).items():
            if name not in arrays:
                arrays[name] = np.empty((len(arm.labels), *array.shape[1:]), array.dtype)
            arrays[name][chunk[1] : chunk[2]] = array
    estimates = {name: torch.from_numpy(array) for name, array in arrays.items()}
    model = arm.template.replace({"theta.values": estimates["values"], "horizon": estimates.pop("horizon")})
    model.labels = list(arm.labels)
    return Batch(model, estimates)
