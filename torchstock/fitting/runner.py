"""Many refits, cut into chunks that are made when needed, shared among processes and stored as they finish."""

from __future__ import annotations

import hashlib
import json
import math
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, TypedDict

import numpy as np
import torch

from torchstock.checks import check_choice
from torchstock.engine.batched import to_numpy
from torchstock.engine.optimise.estimates import BULKY_KEYS
from torchstock.errors import InputError
from torchstock.files import PathLike
from torchstock.fitting.checkpoints import Chunk, Store
from torchstock.fitting.cluster import outside_placement
from torchstock.fitting.devices import FEWEST_FOR_GPU, chunk_size
from torchstock.fitting.distributed import Team, check_devices, launch, one_thread, outside_team, place_for
from torchstock.fitting.internal import Settings
from torchstock.fitting.model import Model
from torchstock.fitting.progress import Watcher
from torchstock.fitting.scenarios import Report, Scenario, Stored

__all__ = ["Report", "Run", "RunOptions", "Scenario", "run_scenarios"]

FORMATS = ("csv", "parquet")
_LARGEST_CPU_CHUNK = 2048  # members; about what an interruption may cost
_LARGEST_GPU_CHUNK = 8192
_FEWEST_SAVES = 4  # by each process, where a chunk of the largest size would be most of a long study
_WATCHED_CHUNKS = 10  # in a scenario that is logged, so that its curves grow as it goes
_SMALLEST_WATCHED = 128
_STARTS = ("theta.values", "states", "hessian")


def check_format(file_format: str) -> None:
    check_choice("format", file_format, FORMATS)
    if file_format == "parquet" and find_spec("pyarrow") is None:
        raise InputError("writing Parquet needs pyarrow; run pip install torchstock[parquet], or choose the format csv")


class RunOptions(TypedDict, total=False):
    """The keyword arguments that every study of refits takes; `Run` explains them."""

    out: PathLike | None
    device: str | torch.device
    devices: int
    logdir: PathLike | None
    progress: bool
    chunk_size: int | None
    memory_gb: float | None
    backend: str | None
    format: str


@dataclass(frozen=True)
class Run:
    """Where and how a study runs. None of it changes the results.

    Attributes:
        out: a folder for the tables and the finished chunks. Running the same study there again resumes it.
        device, devices: "auto", "cpu" or "cuda", and the number of processes, each with a core or a GPU.
            "auto" takes GPUs if each process has one that works, and 256 members or more.
        logdir: a folder in which to start a TensorBoard run.
        progress: show a progress bar, if the output is a terminal or notebook.
        chunk_size: the most members in a chunk.
        memory_gb: about how much working memory each process uses; by default that of the base fit.
        backend: as in `fit`; by default that of the base fit.
        format: of the refits' parameters and series in `out`: "csv", or "parquet", which is quicker and smaller.
    """

    out: PathLike | None = None
    device: str | torch.device = "auto"
    devices: int = 1
    logdir: PathLike | None = None
    progress: bool = False
    chunk_size: int | None = None
    memory_gb: float | None = None
    backend: str | None = None
    format: str = "csv"

    def __post_init__(self) -> None:
        check_devices(self.device, self.devices)
        check_format(self.format)
        if self.chunk_size is not None and not (isinstance(self.chunk_size, int) and self.chunk_size > 0):
            raise InputError(f"the chunk size is {self.chunk_size}; give a whole number above zero")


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


def _largest_chunk(scenario: Scenario, run: Run, settings: Settings, place: torch.device, processes: int) -> int:
    if run.chunk_size is not None:
        return run.chunk_size
    on_cpu = place.type == "cpu"
    ceiling = _LARGEST_CPU_CHUNK if on_cpu else _LARGEST_GPU_CHUNK
    largest = min(chunk_size(scenario.template, settings.memory_gb), ceiling)
    takes_many_fits = scenario.work is not None
    if run.out is not None and (takes_many_fits or not on_cpu):
        share = math.ceil(len(scenario.labels) / (_FEWEST_SAVES * processes))
        largest = min(largest, max(share, FEWEST_FOR_GPU))
    if run.logdir is not None and on_cpu:
        largest = min(largest, max(math.ceil(len(scenario.labels) / _WATCHED_CHUNKS), _SMALLEST_WATCHED))
    return largest


def _split(chunk: Chunk, count: int) -> list[Chunk]:
    ends = [chunk.first + len(chunk.members) * part // count for part in range(count + 1)]
    return [Chunk(chunk.scenario, first, end) for first, end in pairwise(ends)]


def _cut(
    scenarios: Sequence[Scenario], run: Run, settings: Settings, place: torch.device, processes: int
) -> list[Chunk]:
    """Chunks of even size, as many for each process."""
    # If each scenario has a multiple of this many chunks, all together have a multiple of the processes.
    multiple = processes // math.gcd(processes, len(scenarios))
    chunks = []
    for number, scenario in enumerate(scenarios):
        size = len(scenario.labels)
        largest = _largest_chunk(scenario, run, settings, place, processes)
        count = math.ceil(size / largest / multiple) * multiple
        chunks += _split(Chunk(number, 0, size), min(count, size))
    return chunks


@dataclass(frozen=True)
class _Plan:
    """All of a study's chunks, and those of them that are still to do."""

    chunks: list[Chunk]
    todo: list[Chunk]


def _resumed(store: Store, held: list[Chunk], finished: set[Chunk], wanted: list[Chunk]) -> _Plan:
    """Unfinished chunks are cut down to this run's size, which may be smaller because the last ran out of memory."""
    largest: dict[int, int] = {}
    for chunk in wanted:
        largest[chunk.scenario] = max(largest.get(chunk.scenario, 0), len(chunk.members))
    todo = []
    for chunk in held:
        if chunk not in finished:
            todo += _split(chunk, math.ceil(len(chunk.members) / largest[chunk.scenario]))
    chunks = sorted([*finished, *todo])
    if chunks != held:
        store.recut(chunks)
    return _Plan(chunks, todo)


def _refuse_stale(
    scenarios: Sequence[Scenario], store: Store, finished: set[Chunk], settings: Settings, device: torch.device
) -> None:
    for number, scenario in enumerate(scenarios):
        own = sorted(chunk for chunk in finished if chunk.scenario == number)
        stored = (Stored(chunk.members, store.read(chunk)) for chunk in own)
        if own and not scenario.still_gives(stored, settings, device):
            results = f"its results for {scenario.name}" if scenario.name else "its results"
            problem = f"holds another study: {results} are not what the models or rules give now, as after an edit"
            raise InputError(f"{problem}; choose another output folder, or remove this one", store.folder)


def _refuse_different_studies(team: Team, identity: Mapping[str, Any]) -> None:
    """Tasks with a seed of their own, say, would fill one folder with the chunks of several studies."""
    identities = team.each(lambda: json.dumps(identity, sort_keys=True))
    if len(set(identities)) > 1:
        problem = "the processes of this job were given different studies, but they share the work of one"
        raise InputError(f"{problem}; give all the same data, options and seed, or start each as a job of its own")


def _work(
    scenarios: Sequence[Scenario], settings: Settings, store: Store, plan: _Plan, watcher: Watcher, team: Team
) -> None:
    with ExitStack() as stack:
        stack.enter_context(one_thread())
        watching = stack.enter_context(watcher) if team.rank == 0 else None
        for chunk in plan.todo[team.rank :: team.size]:
            tensors = scenarios[chunk.scenario].done(chunk.members, settings, team.device, watching)
            store.write(chunk, {name: to_numpy(tensor) for name, tensor in tensors.items() if name not in BULKY_KEYS})
            watcher.stored(sum(len(each.members) for each in plan.chunks if store.exists(each)))
            if watching is not None:
                _log_scores(scenarios, store, plan, watching)


def _log_scores(
    scenarios: Sequence[Scenario], store: Store, plan: _Plan, watcher: Watcher, only_ends: bool = False
) -> None:
    """Of the chunks that any process has finished, in their order, up to the first that is still missing."""
    if not watcher.is_logging:
        return
    for chunk in plan.chunks:
        scenario = scenarios[chunk.scenario]
        if scenario.work is None and chunk.first == watcher.scored(scenario.name) and store.exists(chunk):
            watcher.score(scenario.name, store.read(chunk), len(scenario.labels) - 1 if only_ends else 0)


def run_scenarios(
    name: str, scenarios: Sequence[Scenario], options: Mapping[str, Any], settings: Settings, run: Run
) -> tuple[list[dict[str, torch.Tensor]], Watcher]:
    """Each scenario's results, without states and covariances. `options` is what else tells this study apart."""
    settings = replace(settings, backend=run.backend or settings.backend)
    if outside_placement() is not None and run.out is None:
        raise InputError("under torchrun or SLURM a study needs an output folder that every process can reach")
    largest_scenario = max(len(scenario.labels) for scenario in scenarios)
    team = outside_team(run.device, run.devices, largest_scenario)
    if team is None:
        team = Team(place_for(run.device, run.devices, largest_scenario))
    processes = team.size if team.connected else run.devices
    models = [model for scenario in scenarios for model in (scenario.template, *scenario.sources)]
    identity = {"kind": name, **options, "scenarios": [scenario.name for scenario in scenarios]}
    identity |= {key: value for key, value in settings.recorded().items() if key != "memory_gb"}
    identity["data or configuration"] = _digest(models)
    # The digest leaves the estimates out, because their last digits differ between machines.
    anchor = [value for model in models for value in model.theta.values.detach().flatten().tolist()]
    _refuse_different_studies(team, identity)

    with ExitStack() as stack:
        store = Store(run.out or stack.enter_context(tempfile.TemporaryDirectory(prefix="torchstock-")))

        def planned() -> _Plan:
            wanted = _cut(scenarios, run, settings, team.device, processes)
            held = store.claim(identity, anchor, wanted)
            finished = {chunk for chunk in held if store.is_whole(chunk)}
            with one_thread():
                _refuse_stale(scenarios, store, finished, settings, team.device)
            return _resumed(store, held, finished, wanted)

        plan = team.from_leader(planned)
        busy = min(processes, len(plan.todo))
        total = sum(len(scenario.labels) for scenario in scenarios)
        watcher = Watcher(name, total, run.logdir if team.rank == 0 else None, run.progress, scenarios[0].template)
        for scenario in scenarios:
            if scenario.work is None:
                watcher.expect(scenario.name, len(scenario.labels))
        watcher.resume(total - sum(len(chunk.members) for chunk in plan.todo), max(busy, 1))
        work = partial(_work, scenarios, settings, store, plan, watcher)
        is_here = team.connected or busy <= 1
        if is_here:
            team.each(partial(work, team))
        else:
            with one_thread():
                launch(work, team.device, busy)
        # The first of our own workers has logged the curves, but may have finished before the others.
        _log_scores(scenarios, store, plan, watcher, only_ends=not is_here)
        results = []
        for number, scenario in enumerate(scenarios):
            chunks = [chunk for chunk in plan.chunks if chunk.scenario == number]
            results.append(_collect(scenario, chunks, store))
        return results, watcher


def _collect(scenario: Scenario, chunks: list[Chunk], store: Store) -> dict[str, torch.Tensor]:
    arrays: dict[str, np.ndarray] = {}
    filled: Counter[str] = Counter()
    for chunk in chunks:
        for name, array in store.read(chunk).items():
            if name not in arrays:
                arrays[name] = np.empty((len(scenario.labels), *array.shape[1:]), array.dtype)
            arrays[name][chunk.first : chunk.end] = array
            filled[name] += 1
    # An array that the chunks of an earlier release lack would have rows that were never filled.
    return {name: torch.from_numpy(array) for name, array in arrays.items() if filled[name] == len(chunks)}
