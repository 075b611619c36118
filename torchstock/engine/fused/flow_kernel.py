"""Counts and their mass moving up a chain of classes, and the derivatives of that, as machine code.

Here alone the lanes of a vector are neighbouring classes of one member, so that a single member fills them.
`flows.FusedFlow` states what is computed. All sizes come with the call, so the code is compiled once for all models.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchstock.engine.fused.emitter import Array, Count, IndexTable, Integer, Mask, Module, Number, Routine, Value

FUNCTIONS = ("forward", "forward_leaving", "backward", "backward_leaving")
SCRATCH_ROWS = 7
"""Of `width` zeros each, which every call needs."""


class FlowSizes(NamedTuple):
    """`width` is that of a band's rows, whose zeros reach at least `jumps` and a vector past the `classes`.

    A problem has `kinds` of bands. Those of the leavers are `leaving_stride` numbers apart from group to group.
    """

    problems: Any
    groups: Any
    classes: Any
    jumps: Any
    width: Any
    kinds: Any
    leaving_stride: Any


class FlowArrays(NamedTuple):
    """The tensors of `FusedFlow`, or the derivatives in them."""

    state: Any
    by_class: Any
    by_group: Any
    bands: Any
    stayers: Any
    leavers: Any


class _Doubles:
    """Numbers in memory, of which a vector holds consecutive ones."""

    def __init__(self, start: IndexTable) -> None:
        self.start = start
        self.function = start.function
        self.module = start.function.module

    def __add__(self, place: Count) -> _Doubles:
        return _Doubles(self.start + place)

    def __getitem__(self, place: Count) -> Number:
        return Array(self.function, (self.start + place).name)[0]

    def __setitem__(self, place: Count, vector: Number) -> None:
        Array(self.function, (self.start + place).name)[0] = vector

    def _call(self, name: str, result: str, *arguments: str) -> str:
        """The instruction that calls one of LLVM's own functions. Each argument is a type and then a value."""
        types = ", ".join(argument.rpartition(" ")[0] for argument in arguments)
        self.module.definitions[name] = f"declare {result} @{name}({types})"
        return f"call {result} @{name}({', '.join(arguments)})"

    def read(self, place: Count, inside: Mask) -> Number:
        """Zero in the other lanes, whose memory is not touched."""
        vector = self.module.types[Number]
        arguments = [(self.start + place).typed, "i32 8", inside.typed, f"{vector} zeroinitializer"]
        return self.function.value(
            Number, self._call(f"llvm.masked.load.v{self.module.lanes}f64.p0", vector, *arguments)
        )

    def write(self, place: Count, inside: Mask, vector: Number) -> None:
        arguments = [vector.typed, (self.start + place).typed, "i32 8", inside.typed]
        self.function.write(self._call(f"llvm.masked.store.v{self.module.lanes}f64.p0", "void", *arguments))

    def repeated(self, place: Count) -> Number:
        """One number in every lane."""
        scalar = self.function.value(Value, f"load double, {(self.start + place).typed}")
        return _repeated(scalar, "double", Number)

    def write_sum(self, place: Count, vector: Number) -> None:
        name = f"llvm.vector.reduce.fadd.v{self.module.lanes}f64"
        total = self.function.value(Value, self._call(name, "double", "double 0.0", vector.typed))
        self.function.write(f"store double {total.name}, {(self.start + place).typed}")


def _repeated(scalar: Value, element: str, kind: type[Value]) -> Any:
    function = scalar.function
    lanes = function.module.lanes
    vector = f"<{lanes} x {element}>"
    first = function.value(kind, f"insertelement {vector} poison, {element} {scalar.name}, i32 0")
    order = f"<{lanes} x i32> zeroinitializer"
    return function.value(kind, f"shufflevector {vector} {first.name}, {vector} poison, {order}")


class _Cells(NamedTuple):
    """One group's rows of a tensor [problem, 2, group, class]."""

    number: _Doubles
    mass: _Doubles


class _Bands(NamedTuple):
    """One group's bands, each [jump, width]."""

    shares: _Doubles
    gains: _Doubles
    leaving: _Doubles


class _Arrived(NamedTuple):
    """A vector of classes after the move. `number` and `mass` are 0 where they are not `present`."""

    number: Number
    mass: Number
    present: Mask
    divisor: Number
    share_leaving: Number


class _GroupWriter:
    """Writes the work on one group of one problem.

    Attributes:
        thinned: the counts and masses that set out, with zeros before the first class.
        pulls: the derivatives in the count, the mass and the leavers that arrive, with zeros after the last class.
    """

    def __init__(self, function: Routine, problem: Integer, group: Integer, leaves: bool) -> None:
        sizes, pointers = _arguments(function)
        scratch, limits, may_leave = pointers[:3]
        self.function = function
        self.sizes = sizes
        self.problem = problem
        self.group = group
        self.leaves = leaves
        self.values = self._own(pointers[3:9])
        self.slopes = self._own(pointers[9:]) if pointers[9:] else self.values
        self.zero = limits.repeated(0)
        self.least = limits.repeated(1)
        self.may_leave = may_leave.repeated(group) if leaves else function.number(0.0)
        self.by_group = self.values.by_group.repeated(0)
        self.thinned = _Cells(scratch + sizes.width, scratch + sizes.width * 3)
        self.pulls = [scratch + sizes.width * row for row in range(4, SCRATCH_ROWS)]

    def _own(self, pointers: list[_Doubles]) -> FlowArrays:
        """This group's part of each."""
        sizes = self.sizes
        whole = FlowArrays(*pointers)
        plane = sizes.groups * sizes.classes
        first = self.problem * plane * 2 + self.group * sizes.classes
        state, stayers, leavers = (
            _Cells(each + first, each + (first + plane)) for each in (whole.state, whole.stayers, whole.leavers)
        )
        band = sizes.jumps * sizes.width
        shares = whole.bands + self.problem * sizes.kinds * band
        bands = _Bands(shares, shares + band, shares + (band * 2 + self.group * sizes.leaving_stride))
        by_class = whole.by_class + self.problem * sizes.classes
        by_group = whole.by_group + (self.problem * sizes.groups + self.group)
        return FlowArrays(state, by_class, by_group, bands, stayers, leavers)

    @contextmanager
    def _vectors(self) -> Iterator[tuple[Integer, Mask]]:
        """A loop that gives each vector's first class, and which of its lanes are classes."""
        lanes = self.function.module.lanes
        places = ", ".join(f"i64 {lane}" for lane in range(lanes))
        with self.function.loop(0, self.sizes.classes, lanes) as first:
            left = _repeated(self.sizes.classes - first, "i64", Value)
            yield first, self.function.value(Mask, f"icmp slt <{lanes} x i64> <{places}>, {left.name}")

    def _thin(self) -> None:
        with self._vectors() as (first, inside):
            kept = self.values.by_class.read(first, inside) * self.by_group
            for thinned, whole in zip(self.thinned, self.values.state, strict=True):
                # Even a NaN must leave the zeros past the last class, since the next problem uses them.
                thinned[first] = inside.where(whole.read(first, inside) * kept, 0.0)

    def _arrived(self, first: Integer) -> _Arrived:
        bands = self.values.bands
        count, carried, gained, leaving = (self.function.cell(0.0) for _ in range(4))
        with self.function.loop(0, self.sizes.jumps) as jump:
            entry = jump * self.sizes.width + first
            origins = self.thinned.number[first - jump]
            count.add(bands.shares[entry] * origins)
            carried.add(bands.shares[entry] * self.thinned.mass[first - jump])
            gained.add(bands.gains[entry] * origins)
            if self.leaves:
                leaving.add(bands.leaving[entry] * origins)
        mass = carried.get() + gained.get()
        present = (count.get() >= self.zero) & (mass >= self.zero)
        divisor = count.get() + self.least
        share_leaving = leaving.get() * self.may_leave / divisor
        return _Arrived(present.where(count.get(), 0.0), present.where(mass, 0.0), present, divisor, share_leaving)

    def forward(self) -> None:
        self._thin()
        with self._vectors() as (first, inside):
            arrived = self._arrived(first)
            for whole, stayers, leavers in zip(arrived[:2], self.values.stayers, self.values.leavers, strict=True):
                if self.leaves:
                    leaving = whole * arrived.share_leaving
                    leavers.write(first, inside, leaving)
                    stayers.write(first, inside, whole - leaving)
                else:
                    stayers.write(first, inside, whole)

    def backward(self) -> None:
        """The move is done again, which is cheaper than to keep its results."""
        self._thin()
        with self._vectors() as (first, inside):
            pulls = [inside.where(pull, 0.0) for pull in self._pulls(first, inside)]
            for row, pull in zip(self.pulls, pulls, strict=True):
                row[first] = pull
            self._into_bands(first, *pulls)
        self._into_origins()

    def _pulls(self, first: Integer, inside: Mask) -> tuple[Number, Number, Number]:
        arrived = self._arrived(first)
        in_count, in_mass = (row.read(first, inside) for row in self.slopes.stayers)
        if not self.leaves:
            return arrived.present.where(in_count, 0.0), arrived.present.where(in_mass, 0.0), self.function.number(0.0)
        # What leaves is taken from what stays.
        net_count = self.slopes.leavers.number.read(first, inside) - in_count
        net_mass = self.slopes.leavers.mass.read(first, inside) - in_mass
        in_count = arrived.present.where(in_count + net_count * arrived.share_leaving, 0.0)
        in_mass = arrived.present.where(in_mass + net_mass * arrived.share_leaving, 0.0)
        in_numerator = (net_count * arrived.number + net_mass * arrived.mass) / arrived.divisor
        return in_count - in_numerator * arrived.share_leaving, in_mass, in_numerator * self.may_leave

    def _into_bands(self, first: Integer, in_count: Number, in_mass: Number, in_leaving: Number) -> None:
        sums = self.slopes.bands
        with self.function.loop(0, self.sizes.jumps) as jump:
            entry = jump * self.sizes.width + first
            count = self.thinned.number[first - jump]
            mass = self.thinned.mass[first - jump]
            sums.shares[entry] = sums.shares[entry] + in_count * count + in_mass * mass
            sums.gains[entry] = sums.gains[entry] + in_mass * count
            if self.leaves:
                sums.leaving[entry] = sums.leaving[entry] + in_leaving * count

    def _gathered(self, first: Integer) -> tuple[Number, Number]:
        """The derivatives in the thinned count and mass, from all the classes that they reach."""
        bands = self.values.bands
        in_count, in_mass, in_leaving = self.pulls
        by_count, by_gain, by_leaving, by_mass = (self.function.cell(0.0) for _ in range(4))
        with self.function.loop(0, self.sizes.jumps) as jump:
            reached = first + jump
            entry = jump * self.sizes.width + reached
            shares = bands.shares[entry]
            mass_pull = in_mass[reached]
            by_count.add(shares * in_count[reached])
            by_mass.add(shares * mass_pull)
            by_gain.add(bands.gains[entry] * mass_pull)
            if self.leaves:
                by_leaving.add(bands.leaving[entry] * in_leaving[reached])
        return by_count.get() + by_gain.get() + by_leaving.get(), by_mass.get()

    def _into_origins(self) -> None:
        in_group = self.function.cell(0.0)
        with self._vectors() as (first, inside):
            in_count, in_mass = self._gathered(first)
            by_class = self.values.by_class.read(first, inside)
            kept = by_class * self.by_group
            self.slopes.state.number.write(first, inside, in_count * kept)
            self.slopes.state.mass.write(first, inside, in_mass * kept)
            count, mass = (row.read(first, inside) for row in self.values.state)
            in_kept = in_count * count + in_mass * mass
            so_far = self.slopes.by_class.read(first, inside)
            self.slopes.by_class.write(first, inside, so_far + in_kept * self.by_group)
            in_group.add(in_kept * by_class)
        self.slopes.by_group.write_sum(0, in_group.get())


def _arguments(function: Routine) -> tuple[FlowSizes, list[_Doubles]]:
    table, *pointers = function.arguments
    sizes = FlowSizes(*(table[place] for place in range(len(FlowSizes._fields))))
    return sizes, [_Doubles(pointer) for pointer in pointers]


def pointer_count(name: str) -> int:
    """A function takes the `FlowSizes`, the scratch, the two limits, `may_leave`, and the `FlowArrays`.

    A backward one then takes the derivatives in those. It adds to those in `by_class` and `bands`.
    """
    return 4 + len(FlowArrays._fields) * (2 if name.startswith("backward") else 1)


def write_flows(module: Module, prefix: str) -> None:
    for name in FUNCTIONS:
        with module.function(f"{prefix}_{name}", *[IndexTable] * pointer_count(name)) as function:
            sizes, _ = _arguments(function)
            with function.loop(0, sizes.problems) as problem, function.loop(0, sizes.groups) as group:
                writer = _GroupWriter(function, problem, group, leaves=name.endswith("leaving"))
                if name.startswith("forward"):
                    writer.forward()
                else:
                    writer.backward()
