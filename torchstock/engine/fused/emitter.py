"""Numerical code in Python's operators that, when run, writes itself down as a function in LLVM's language.

All of it works on whole vectors, lane by lane, so no member's result can depend on another's.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

Operand: TypeAlias = "Number | float"
Count: TypeAlias = "Integer | int"


class Module:
    """Functions over vectors of so many `lanes`."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.types = {
            Number: f"<{lanes} x double>",
            Mask: f"<{lanes} x i1>",
            Bits: f"<{lanes} x i64>",
            Integer: "i64",
            Condition: "i1",
            Array: "ptr",
            IndexTable: "ptr",
        }
        self.definitions: dict[str, str] = {}

    @contextmanager
    def function(self, name: str, *kinds: type[Value], returns: bool = False) -> Iterator[Routine]:
        """One that `returns` a `Number` is small, and is called only from within the module."""
        function = Routine(self, kinds)
        yield function
        if not returns:
            function.write("ret void")
        result = f"internal {self.types[Number]}" if returns else "void"
        parameters = ", ".join(argument.typed for argument in function.arguments)
        body = "\n".join([*function.cells, *function.lines])
        self.definitions[name] = f"define {result} @{name}({parameters}) #0 {{\nentry:\n{body}\n}}"

    def text(self) -> str:
        # Without the width, LLVM would split the widest vectors in two on some processors.
        attributes = f'attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * self.lanes}" }}'
        return "\n".join([*self.definitions.values(), attributes])


class Routine:
    """The body of one function, as it is being written."""

    def __init__(self, module: Module, kinds: Sequence[type[Value]]) -> None:
        self.module = module
        self.arguments: list[Any] = [kind(self, f"%argument{place}") for place, kind in enumerate(kinds)]
        self.lines: list[str] = []
        self.cells: list[str] = []
        self.subroutine_uses = 0
        self._block = "entry"
        self._names = 0

    def write(self, line: str) -> None:
        self.lines.append(line)

    def fresh_name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def value(self, kind: type[Any], instruction: str) -> Any:
        name = f"%{self.fresh_name()}"
        self.write(f"{name} = {instruction}")
        return kind(self, name)

    def number(self, value: Operand) -> Number:
        if isinstance(value, Number):
            return value
        return Number(self, f"splat (double 0x{struct.pack('>d', value).hex()})")

    def mask(self, value: bool) -> Mask:
        return Mask(self, f"splat (i1 {int(value)})")

    def index(self, value: Count) -> Integer:
        return value if isinstance(value, Integer) else Integer(self, str(value))

    def cell(self, start: Value | float) -> Cell:
        """A variable that a loop may change."""
        return Cell(start if isinstance(start, Value) else self.number(start))

    def call(self, target: Array, *arguments: Value) -> None:
        self.write(f"call void {target.name}({', '.join(argument.typed for argument in arguments)})")

    def _start(self, block: str) -> None:
        self.write(f"{block}:")
        self._block = block

    @contextmanager
    def loop(self, start: Count, stop: Count, step: int = 1) -> Iterator[Integer]:
        """As Python's range."""
        test, body, onward, end = (self.fresh_name() for _ in range(4))
        before = self._block
        self.write(f"br label %{test}")
        self._start(test)
        counter = self.value(Integer, f"phi i64 [{self.index(start).name}, %{before}], [%{onward}.next, %{onward}]")
        going = counter < stop if step > 0 else self.index(stop) < counter
        self.write(f"br {going.typed}, label %{body}, label %{end}")
        self._start(body)
        yield counter
        self.write(f"br label %{onward}")
        self._start(onward)
        self.write(f"%{onward}.next = add nsw {counter.typed}, {step}")
        self.write(f"br label %{test}")
        self._start(end)

    def range(self, start: Count, stop: Count, step: int = 1) -> Iterator[Count]:
        """For a `for` statement: its body is written out for each count if those are known, and else is a loop's."""
        if isinstance(start, int) and isinstance(stop, int):
            yield from range(start, stop, step)
        else:
            with self.loop(start, stop, step) as counter:
                yield counter

    def held(self, array: Array, length: Count) -> Any:
        """The start of an array, in registers if its length is known. Then what is assigned to it is not stored."""
        return [array[place] for place in range(length)] if isinstance(length, int) else array

    @contextmanager
    def when(self, condition: Condition) -> Iterator[None]:
        body = self.fresh_name()
        end = self.fresh_name()
        self.write(f"br {condition.typed}, label %{body}, label %{end}")
        self._start(body)
        yield
        self.write(f"br label %{end}")
        self._start(end)

    @contextmanager
    def while_any(self, lanes: Cell) -> Iterator[None]:
        """Repeat as long as a lane of this mask is set."""
        test = self.fresh_name()
        self.write(f"br label %{test}")
        self._start(test)
        with self.when(lanes.get().any()):
            yield
            self.write(f"br label %{test}")
            self._start(self.fresh_name())


class Value:
    """What one instruction gives, or a constant."""

    def __init__(self, function: Routine, name: str) -> None:
        self.function = function
        self.name = name

    @property
    def type(self) -> str:
        return self.function.module.types[type(self)]

    @property
    def typed(self) -> str:
        return f"{self.type} {self.name}"

    def _with(self, instruction: str, other: Value, kind: Any = None) -> Any:
        return self.function.value(kind or type(self), f"{instruction} {self.typed}, {other.name}")

    def cast(self, instruction: str, kind: Any) -> Any:
        return self.function.value(kind, f"{instruction} {self.typed} to {self.function.module.types[kind]}")


class Number(Value):
    """A double for each lane. A product and a sum may be contracted into one instruction, and that is all."""

    def _operation(self, instruction: str, other: Operand, kind: Any = None) -> Any:
        return self._with(instruction, self.function.number(other), kind)

    def __add__(self, other: Operand) -> Number:
        return self._operation("fadd contract", other)

    def __sub__(self, other: Operand) -> Number:
        return self._operation("fsub contract", other)

    def __mul__(self, other: Operand) -> Number:
        return self if not isinstance(other, Number) and other == 1 else self._operation("fmul contract", other)

    def __truediv__(self, other: Operand) -> Number:
        return self._operation("fdiv", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Number:
        return self.function.number(other) - self

    def __rtruediv__(self, other: float) -> Number:
        return self.function.number(other) / self

    def __neg__(self) -> Number:
        return self.function.value(Number, f"fneg {self.typed}")

    def __lt__(self, other: Operand) -> Mask:
        return self._operation("fcmp olt", other, Mask)

    def __le__(self, other: Operand) -> Mask:
        return self._operation("fcmp ole", other, Mask)

    def __gt__(self, other: Operand) -> Mask:
        return self._operation("fcmp ogt", other, Mask)

    def __ge__(self, other: Operand) -> Mask:
        return self._operation("fcmp oge", other, Mask)

    def equals(self, other: Operand) -> Mask:
        return self._operation("fcmp oeq", other, Mask)

    def is_nan(self) -> Mask:
        return self._operation("fcmp uno", self, Mask)

    def is_finite(self) -> Mask:
        return abs(self) < float("inf")

    def _intrinsic(self, name: str) -> Number:
        full_name = f"llvm.{name}.v{self.function.module.lanes}f64"
        self.function.module.definitions[full_name] = f"declare {self.type} @{full_name}({self.type})"
        return self.function.value(Number, f"call {self.type} @{full_name}({self.typed})")

    def __abs__(self) -> Number:
        return self._intrinsic("fabs")

    def sqrt(self) -> Number:
        return self._intrinsic("sqrt")

    def bits(self) -> Bits:
        return self.cast("bitcast", Bits)


class Bits(Value):
    """A number's 64 bits, as an integer."""

    def _operation(self, instruction: str, other: Bits | int) -> Bits:
        return self._with(
            instruction, other if isinstance(other, Bits) else Bits(self.function, f"splat (i64 {other})")
        )

    def __add__(self, other: Bits | int) -> Bits:
        return self._operation("add", other)

    def __and__(self, other: int) -> Bits:
        return self._operation("and", other)

    def __lshift__(self, count: int) -> Bits:
        return self._operation("shl", count)

    def __rshift__(self, count: int) -> Bits:
        return self._operation("lshr", count)

    def number(self) -> Number:
        return self.cast("bitcast", Number)


class Mask(Value):
    """True or false for each lane."""

    def __and__(self, other: Mask) -> Mask:
        return self._with("and", other)

    def __or__(self, other: Mask) -> Mask:
        return self._with("or", other)

    def __invert__(self) -> Mask:
        return self._with("xor", self.function.mask(True))

    def where(self, if_true: Any, otherwise: Any) -> Any:
        one, other = (x if isinstance(x, Value) else self.function.number(x) for x in (if_true, otherwise))
        return self.function.value(type(one), f"select {self.typed}, {one.typed}, {other.typed}")

    def any(self) -> Condition:
        whole = f"i{self.function.module.lanes}"
        packed = self.function.value(Integer, f"bitcast {self.typed} to {whole}")
        return self.function.value(Condition, f"icmp ne {whole} {packed.name}, 0")


class Condition(Value):
    """True or false for the whole tile."""

    def __invert__(self) -> Condition:
        return self._with("xor", Condition(self.function, "true"))


class Integer(Value):
    """A whole number that all lanes share."""

    def __add__(self, other: Count) -> Integer:
        return self._with("add nsw", self.function.index(other))

    def __sub__(self, other: Count) -> Integer:
        return self._with("sub nsw", self.function.index(other))

    def __mul__(self, other: Count) -> Integer:
        return self._with("mul nsw", self.function.index(other))

    def __lt__(self, other: Count) -> Condition:
        return self._with("icmp slt", self.function.index(other), Condition)

    def equals(self, other: Count) -> Condition:
        return self._with("icmp eq", self.function.index(other), Condition)

    def at_most(self, limit: Integer) -> Integer:
        return self.function.value(Integer, f"select {(self < limit).typed}, {self.typed}, {limit.typed}")


class Cell:
    """A variable."""

    def __init__(self, start: Value) -> None:
        self.function = start.function
        self.kind = type(start)
        self.type = start.type
        self.name = f"%{self.function.fresh_name()}"
        self.function.cells.append(f"{self.name} = alloca {self.type}")
        self.set(start)

    def get(self) -> Any:
        return self.function.value(self.kind, f"load {self.type}, ptr {self.name}")

    def set(self, value: Value) -> None:
        self.function.write(f"store {value.typed}, ptr {self.name}")

    def add(self, value: Operand) -> None:
        self.set(self.get() + value)


class _Pointer(Value):
    def _moved(self, element: str, place: Count) -> Any:
        instruction = f"getelementptr inbounds {element}, {self.typed}, {self.function.index(place).typed}"
        return self.function.value(type(self), instruction)


class Array(_Pointer):
    """A tile's numbers in memory, [entry, lane]."""

    def __add__(self, place: Count) -> Array:
        """The array from this entry on."""
        return self._moved(self.function.module.types[Number], place)

    def __getitem__(self, place: Count) -> Number:
        return self.function.value(
            Number, f"load {self.function.module.types[Number]}, {(self + place).typed}, align 8"
        )

    def __setitem__(self, place: Count, value: Operand) -> None:
        self.function.write(f"store {self.function.number(value).typed}, {(self + place).typed}, align 8")


class IndexTable(_Pointer):
    """Whole numbers or addresses in memory."""

    def __add__(self, place: Count) -> IndexTable:
        return self._moved("i64", place)

    def __getitem__(self, place: Count) -> Integer:
        return self.function.value(Integer, f"load i64, {(self + place).typed}")

    def address(self, place: Count, kind: Any) -> Any:
        return self.function.value(kind, f"load ptr, {(self + place).typed}")

    def short(self, place: Count) -> Integer:
        """Where the numbers have 32 bits, as in the tables that are large."""
        stored = self.function.value(Integer, f"load i32, {self._moved('i32', place).typed}")
        return self.function.value(Integer, f"zext i32 {stored.name} to i64")


class MemberRows:
    """A tile's rows of a tensor [member, entry], read and written as [entry, lane]."""

    def __init__(self, tensor: IndexTable, stride: Integer, members: Sequence[Integer]) -> None:
        self.function = tensor.function
        self.rows = [tensor + stride * member for member in members]

    def __getitem__(self, place: Count) -> Number:
        vector = Number(self.function, "poison")
        for lane, row in enumerate(self.rows):
            scalar = self.function.value(Integer, f"load double, {(row + place).typed}")
            vector = self.function.value(Number, f"insertelement {vector.typed}, double {scalar.name}, i32 {lane}")
        return vector

    def __setitem__(self, place: Count, vector: Number) -> None:
        for lane, row in enumerate(self.rows):
            scalar = self.function.value(Integer, f"extractelement {vector.typed}, i32 {lane}")
            self.function.write(f"store double {scalar.name}, {(row + place).typed}")
