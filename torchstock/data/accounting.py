"""What became of a table: each column and row is used for a stated purpose, is listed as unused, or stops the run.

table = read_table(path, {"year", "value"}.issubset, "the columns year and value")
ledger = Ledger(table)
ledger.use("the observations", "year", "value")
weight = ledger.use_one("the weight", "weight", "wt")  # None if the table has neither
ledger.leave_rows(lines, "before the first year")
notes = ledger.close()  # warns of all that was not used, and refuses a misspelt optional column
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchstock.data.cells import shown
from torchstock.data.records import Table, check_spelling, lines_text
from torchstock.errors import InputError, warn

_MOST_NAMED = 20


@dataclass(frozen=True)
class _Note:
    text: str
    is_quiet: bool


@dataclass(frozen=True)
class _Unused:
    reason: str
    is_quiet: bool


class Ledger:
    """The account of one table, whose columns go by their `column_key`.

    What is left `quietly` is in the notes but gives no warning. That is for a reader whose result shows its notes,
    and for what the user has already chosen to leave out.
    """

    def __init__(self, table: Table) -> None:
        self.path = table.path
        self.titles = table.titles
        self.purposes: dict[str, str] = {}
        self._absent: list[str] = []
        self._unused: dict[str, _Unused] = {}
        self._notes: list[_Note] = []
        for remark in table.remarks:
            self.remark(remark)

    def use(self, purpose: str, *keys: str) -> None:
        """Those of these columns that the table has. The others count as optional."""
        for key in keys:
            if key in self.titles:
                self.purposes[key] = purpose
            else:
                self._absent.append(key)

    def use_one(self, purpose: str, *spellings: str) -> str | None:
        """The column that goes by one of these names, if there is one. Two of them stop the run."""
        found = [key for key in spellings if key in self.titles]
        if len(found) > 1:
            raise InputError(f"has both the columns {found[0]} and {found[1]} for {purpose}; keep one", self.path)
        self.use(purpose, *(found or spellings))
        return found[0] if found else None

    def leave(self, key: str, reason: str = "", quietly: bool = False) -> None:
        """List a column as unused. The reason says what it is, as in "a quota"."""
        self._unused[key] = _Unused(reason, quietly)

    def leave_rows(self, lines: Iterable[int], reason: str, quietly: bool = False) -> None:
        """List rows as unused, if there are any. The reason completes "3 row(s) ...", as in "before the first year"."""
        if ordered := sorted(lines):
            self.remark(f"{len(ordered)} row(s) {reason} are not used ({lines_text(ordered)})", quietly)

    def remark(self, text: str, quietly: bool = False) -> None:
        """Say what was assumed."""
        self._notes.append(_Note(text, quietly))

    def open_columns(self) -> list[str]:
        """Those that are neither used nor listed as unused so far."""
        return [key for key in self.titles if key not in self.purposes and key not in self._unused]

    def refuse_misspellings(self) -> None:
        """Of an optional column, whose default would otherwise be used."""
        check_spelling(self.open_columns(), self._absent, self.path)

    def close(self, quietly: bool = False) -> list[str]:
        """List the open columns as unused, warn, and give every note, for the model or the result to keep."""
        self.refuse_misspellings()
        for key in self.open_columns():
            self.leave(key, quietly=quietly)
        notes = [*self._column_notes(is_quiet=False), *self._column_notes(is_quiet=True), *self._notes]
        for note in notes:
            if not note.is_quiet:
                warn(f"{self.path}: {note.text}")
        return [f"{self.path.name}: {note.text}." for note in notes]

    def _column_notes(self, is_quiet: bool) -> list[_Note]:
        names = [
            described(self.titles[key], unused.reason)
            for key, unused in self._unused.items()
            if unused.is_quiet == is_quiet
        ]
        if not names:
            return []
        subject = f"the column {names[0]} is" if len(names) == 1 else f"the columns {listing(names)} are"
        return [_Note(f"{subject} not used", is_quiet)]


def described(name: str, reason: str) -> str:
    return f"{shown(name)} ({reason})" if reason else shown(name)


def listing(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(names) > _MOST_NAMED:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def spelt_two_ways(labels: Iterable[str]) -> tuple[str, str] | None:
    """Two labels that differ only in letter case or spacing, and so would split one group in two."""
    seen: dict[str, str] = {}
    for label in sorted(set(labels)):
        first = seen.setdefault("".join(label.casefold().split()), label)
        if first != label:
            return first, label
    return None
