"""The inner problem of a whole batch, a tile of members at a time, while that tile's numbers are in the cache.

It finds the mode as `laplace.newton` does, and then the value and its derivatives as `laplace.marginal` does. It knows
no model: the sizes, the tables and the terms' own functions all come in its `KernelCall`.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from torchstock.engine.fused import functions
from torchstock.engine.fused.emitter import Array, Count, IndexTable, Integer, Mask, MemberRows, Module, Number, Routine
from torchstock.engine.fused.terms import KERNELS
from torchstock.engine.laplace import newton


class KernelCall(NamedTuple):
    """The one table that the kernel is called with. Each entry is a size or an address.

    Attributes:
        members, size, entries: the counts of the batch, of the latent values, and of the numbers in the band.
        starts, firsts, order: of each column of the band, as in `Skyline`.
        queue: the members, in the order in which they fill the tiles.
        terms: a row for each term: its count of instances, its table, and its `KERNELS`. The first `term_count` are
            ordinary, and those up to `all_term_count` are changes of variables.
        sources: a row for each tensor among the terms' arguments: its address, its stride from member to member, its
            count of numbers, and their place in `arguments`. Those with derivatives fill the first `active_count`.
        start, settings: [member, size] and [member, `ModeSettings`], the input.
        modes, slopes, results: [member, size], [member, active_count] and [member, `Result`], the output.
        factor, forward, backward, invert, log_determinant: the functions of `skyline`, made for this band.
        The rest are one tile's working arrays.
    """

    members: Any
    size: Any
    entries: Any
    term_count: Any
    all_term_count: Any
    source_count: Any
    active_count: Any
    starts: Any
    firsts: Any
    order: Any
    queue: Any
    terms: Any
    sources: Any
    start: Any
    settings: Any
    modes: Any
    slopes: Any
    results: Any
    factor: Any
    forward: Any
    backward: Any
    invert: Any
    log_determinant: Any
    arguments: Any
    in_arguments: Any
    band: Any
    inverse: Any
    states: Any
    trial: Any
    gradient: Any
    step: Any
    solved: Any
    diagonal: Any
    pull: Any
    scratch: Any


class ModeSettings(NamedTuple):
    """`share` is 1 where the latent values are integrated out, and 0 where they are maximised over."""

    accuracy: Any
    most_steps: Any
    share: Any


class Result(NamedTuple):
    """Of one member; see `Marginal`. `joint` is J, and `correction` what the last Newton step adds to the value."""

    value: Any
    decrement: Any
    rounding: Any
    skew: Any
    joint: Any
    correction: Any
    effort: Any


_FIRST_TABLE = KernelCall._fields.index("starts")
_FIRST_ARRAY = KernelCall._fields.index("factor")
_TERM_ROW = 2 + len(KERNELS)
_SOURCE_ROW = 4


def write_kernel(module: Module, prefix: str) -> None:
    with module.function(f"{prefix}_evaluate", IndexTable) as function:
        job = _job_of(*function.arguments)
        with function.loop(0, job.members, module.lanes) as first:
            # The last tile is filled up with its last member.
            members = [job.queue[(first + lane).at_most(job.members - 1)] for lane in range(module.lanes)]
            _Tile(function, job, members).evaluate(first)


def _job_of(table: IndexTable) -> KernelCall:
    sizes = [table[place] for place in range(_FIRST_TABLE)]
    tables = [table.address(place, IndexTable) for place in range(_FIRST_TABLE, _FIRST_ARRAY)]
    arrays = [table.address(place, Array) for place in range(_FIRST_ARRAY, len(KernelCall._fields))]
    return KernelCall(*sizes, *tables, *arrays)


class _Tile:
    def __init__(self, function: Routine, job: KernelCall, members: list[Integer]) -> None:
        self.function = function
        self.job = job
        self.members = members
        self.effort = function.cell(0.0)

    def rows(self, tensor: IndexTable, stride: Count) -> MemberRows:
        return MemberRows(tensor, self.function.index(stride), self.members)

    def fill(self, array: Array, value: Callable[[Integer], Number | float], count: Integer | None = None) -> None:
        with self.function.loop(0, count or self.job.size) as place:
            array[place] = value(place)

    def total(self, value: Callable[[Integer], Number]) -> Number:
        """Over the latent values."""
        total = self.function.cell(0.0)
        with self.function.loop(0, self.job.size) as place:
            total.add(value(place))
        return total.get()

    def run_terms(self, kernel: str, states: Array, *arrays: Array, are_changes: bool = False) -> None:
        job = self.job
        first, end = (job.term_count, job.all_term_count) if are_changes else (0, job.term_count)
        with self.function.loop(first, end) as term:
            row = job.terms + term * _TERM_ROW
            code = row.address(2 + KERNELS.index(kernel), Array)
            self.function.call(code, row[0], row.address(1, IndexTable), states, job.arguments, *arrays)

    def substitute(self, direction: Array) -> None:
        """Half of a solve with the factor, on `solved` in place."""
        job = self.job
        self.function.call(direction, job.size, job.starts, job.band, job.solved)

    def evaluate(self, first: Integer) -> None:
        job = self.job
        self.load(first)
        given = self.rows(job.settings, len(ModeSettings._fields))
        settings = ModeSettings(*(given[place] for place in range(len(ModeSettings._fields))))
        joint, decrement = self.find_mode(settings)
        result = self.marginal(joint, decrement, settings.share)

        results = self.rows(job.results, len(Result._fields))
        for field, value in enumerate(result):
            results[field] = value
        modes = self.rows(job.modes, job.size)
        with self.function.loop(0, job.size) as place:
            modes[job.order[place]] = job.states[place] + decrement.is_finite().where(job.step[place], 0.0)
        slopes = self.rows(job.slopes, job.active_count)
        with self.function.loop(0, job.active_count) as place:
            slopes[place] = job.in_arguments[place]

    def load(self, first: Integer) -> None:
        job = self.job
        with self.function.loop(0, job.source_count) as number:
            source = job.sources + number * _SOURCE_ROW
            stride = source[1]
            # What all members share is still there from the first tile.
            with self.function.when(first < stride * job.members + 1):
                values = self.rows(source.address(0, IndexTable), stride)
                self.fill(job.arguments + source[3], lambda place: values[place], source[2])
        start = self.rows(job.start, job.size)
        self.fill(job.states, lambda place: start[job.order[place]])

    def assemble(self) -> Number:
        """J at the `trial`, with its `gradient`, and its Hessian in the `band`."""
        job = self.job
        self.fill(job.gradient, lambda _: 0.0)
        self.fill(job.band, lambda _: 0.0, job.entries)
        job.scratch[0] = 0.0
        self.run_terms("assemble", job.trial, job.gradient, job.band, job.scratch)
        return job.scratch[0]

    def factor(self, damping: Number) -> Mask:
        """Gives the lanes that are positive definite, and leaves the gradient half `solved`."""
        job = self.job
        job.scratch[0] = damping
        arrays = (job.band, job.gradient, job.solved, job.diagonal, job.scratch)
        self.function.call(job.factor, job.size, job.starts, job.firsts, *arrays)
        return job.scratch[0] > 0

    def positive_factor(self, wanted: Mask, finished: Mask, previous: Number) -> tuple[Mask, Number]:
        """Factor, adding ever more to the diagonal in the `wanted` lanes until they are positive. Also gives that.

        A `finished` lane keeps its damping, so that its factor is the same however long the others go on.
        """
        function = self.function
        job = self.job
        damping = function.cell(finished.where(previous, 0.0))
        attempts = function.cell(0.0)
        is_positive = function.cell(self.factor(damping.get()))
        lacking = function.cell(wanted & ~is_positive.get())
        with function.when(lacking.get().any()):
            sizes = self.total(lambda place: functions.rough_log(abs(job.diagonal[place]) + 1e-6))
            least = functions.exp(sizes / self.total(lambda _: function.number(1.0))) * 1e-6
            first = (previous > 0).where(functions.maximum(previous / 8.0, least * 1e-3), least * 10.0)
            # The inverse is not needed yet, so its place keeps the Hessian from one attempt to the next.
            self.assemble()
            self.fill(job.inverse, lambda entry: job.band[entry], job.entries)
            with function.while_any(lacking):
                raised = (damping.get() > 0).where(damping.get() * 8.0, first)
                damping.set(lacking.get().where(raised, damping.get()))
                with function.when((attempts.get() > 0).any()):
                    self.fill(job.band, lambda entry: job.inverse[entry], job.entries)
                is_positive.set(self.factor(damping.get()))
                attempts.add(1.0)
                self.effort.add(lacking.get().where(1.0, 0.0))
                lacking.set(lacking.get() & ~is_positive.get() & (attempts.get() < newton.DAMPING_LEVELS))
        return is_positive.get(), damping.get()

    def find_mode(self, settings: ModeSettings) -> tuple[Number, Number]:
        """Damped Newton steps. Gives J and the decrement, which is infinite where no mode was found.

        A lane that has finished takes steps of length zero, so in the end every lane has its own mode's factor.
        """
        function = self.function
        job = self.job
        searching = function.cell(function.mask(True))
        length = function.cell(0.0)
        steps = function.cell(0.0)
        damping = function.cell(0.0)
        joint = function.cell(math.inf)
        last_decrement = function.cell(math.inf)
        final_decrement = function.cell(math.inf)
        self.fill(job.step, lambda _: 0.0)
        with function.while_any(searching):
            stays = length.get().equals(0)
            self.fill(job.trial, lambda i: stays.where(job.states[i], job.states[i] + length.get() * job.step[i]))
            value = self.assemble()
            self.effort.add(searching.get().where(1.0, 0.0))
            is_finite = (value + self.total(lambda place: job.gradient[place])).is_finite()
            is_lower = is_finite & (value <= joint.get() + (abs(joint.get()) + 1.0) * newton.ROUNDING_SLACK)
            accepted = searching.get() & (stays | is_lower)

            # A step that no halving makes good leaves its lane one last look at the point where it is.
            is_stuck = searching.get() & ~accepted & (length.get() < 2.0**-newton.MAX_HALVINGS)
            steps.set(is_stuck.where(settings.most_steps, steps.get()))
            length.set(is_stuck.where(0.0, length.get() * 0.5))
            with function.when(accepted.any()):
                is_positive, added = self.positive_factor(accepted & is_finite, ~searching.get(), damping.get())
                self.substitute(job.backward)
                decrement = abs(self.total(lambda place: job.gradient[place] * job.solved[place])).sqrt()
                with function.loop(0, job.size) as place:
                    job.states[place] = accepted.where(job.trial[place], job.states[place])
                    job.step[place] = accepted.where(-job.solved[place], job.step[place])

                is_noise = (decrement < newton.ROUNDING_FLOOR) & (decrement > last_decrement.get() * 0.5)
                is_usable = is_positive & (decrement + value).is_finite()
                found = accepted & is_usable & ((decrement < settings.accuracy) | is_noise) & added.equals(0)
                # A damped lane that has stopped moving is on a saddle or in a flat valley: it has no mode to find.
                goes_on = is_usable & ~found & (steps.get() < settings.most_steps) & (decrement >= newton.TIGHT)
                final_decrement.set(found.where(decrement, final_decrement.get()))
                for cell, new in ((joint, value), (damping, added), (last_decrement, decrement)):
                    cell.set(accepted.where(new, cell.get()))
                steps.add(accepted.where(1.0, 0.0))
                length.set(accepted.where(goes_on.where(1.0, 0.0), length.get()))
                searching.set(accepted.where(goes_on, searching.get()))
        return joint.get(), final_decrement.get()

    def marginal(self, joint: Number, decrement: Number, share: Number) -> Result:
        """L, and its derivatives `in_arguments`, with the last Newton step as a correction to first order."""
        function = self.function
        job = self.job
        function.call(job.invert, job.size, job.starts, job.band, job.inverse)
        conditioning = self.total(lambda column: job.diagonal[column] * job.inverse[job.starts[column]])
        with function.when(share.equals(0).any()):
            self.fill(job.inverse, lambda _: 0.0, job.entries)

        self.fill(job.pull, lambda _: 0.0)
        self.fill(job.in_arguments, lambda _: 0.0, job.active_count)
        self.run_terms("curvature", job.states, job.inverse, job.pull, job.in_arguments)
        function.call(job.log_determinant, job.size, job.starts, job.band, job.scratch)
        constant = self.total(lambda _: function.number(1.0)) * math.log(2 * math.pi)
        job.scratch[0] = (job.scratch[0] - constant) * share * 0.5
        with function.when(share.equals(1).any()):
            self.run_terms("assemble", job.states, job.pull, job.inverse, job.scratch, are_changes=True)

        self.fill(job.solved, lambda place: job.pull[place])
        self.substitute(job.forward)
        self.substitute(job.backward)
        self.fill(job.trial, lambda place: job.step[place] - job.solved[place])
        self.run_terms("response", job.states, job.trial, job.trial, job.in_arguments)
        correction = self.total(lambda place: job.pull[place] * job.step[place])
        descent = self.total(lambda place: job.gradient[place] * job.step[place]) * 0.5
        return Result(
            value=joint + job.scratch[0] + descent + correction,
            decrement=decrement,
            rounding=conditioning * sys.float_info.epsilon,
            skew=abs(self.total(lambda place: job.pull[place] * job.solved[place])).sqrt(),
            joint=joint,
            correction=correction,
            effort=self.effort.get(),
        )
