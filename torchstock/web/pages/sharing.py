"""Submitting to the shared version, updating from it, conflicts, and who has access."""

from __future__ import annotations

from dataclasses import dataclass, replace

from starlette.responses import Response

from torchstock.errors import InputError
from torchstock.web import merging
from torchstock.web.copies import ChangedMeanwhileError
from torchstock.web.shelf import VISIBILITIES, Right, read_access, write_access
from torchstock.web.texts import FileDifference, Version, content_of, difference, differences, text_of
from torchstock.web.visit import Visit, stock_page


@dataclass(frozen=True)
class Conflict:
    """What each side did to a file. `text` is this user's, to edit into a version with both."""

    name: str
    mine: FileDifference
    shared: FileDifference
    text: str | None


def _divergence(visit: Visit) -> merging.Divergence:
    return merging.divergence(visit.copy, visit.assessment.shared)


def sharing(visit: Visit) -> Response:
    assert visit.site.accounts is not None and visit.stock is not None
    state = _divergence(visit)
    history = visit.assessment.history

    def changes(commit: str, names: list[str]) -> list[FileDifference]:
        plain = [name for name in names if name not in state.conflicts]
        return differences(Version.at(history, state.common, plain), Version.at(history, commit, plain))

    def conflict(name: str) -> Conflict:
        common, mine, shared = (Version.at(history, x).content(name) for x in (state.common, state.mine, state.shared))
        return Conflict(name, difference(name, common, mine), difference(name, common, shared), text_of(mine or b""))

    known = history.ancestry(state.mine)
    return visit.show(
        "sharing",
        state=state,
        outgoing=changes(state.mine, state.outgoing),
        incoming=changes(state.shared, state.incoming),
        news=[revision for commit, revision in history.ancestry(state.shared).items() if commit not in known],
        conflicts=[conflict(name) for name in state.conflicts],
        access=read_access(visit.site.settings.folder, visit.stock),
        visibilities=VISIBILITIES,
        accounts=visit.site.accounts.names(),
    )


def submit(visit: Visit) -> Response:
    with visit.assessment.history.lock:
        if visit.seen != visit.copy.head():
            raise ChangedMeanwhileError(["Your copy"])
        merging.submit(visit.copy, visit.assessment.shared)
    visit.notify("Submitted: the shared version is now the same as your copy.")
    return visit.go_to("sharing")


def _resolved(visit: Visit, state: merging.Divergence) -> dict[str, bytes | None]:
    history = visit.assessment.history
    resolved = {}
    for name in state.conflicts:
        mine = Version.at(history, state.mine).content(name)
        edited = content_of(visit.field(f"text:{name}"), mine)
        offered = {"mine": mine, "shared": Version.at(history, state.shared).content(name), "edited": edited}
        choice = visit.field(f"keep:{name}")
        if choice in ("mine", "shared") and f"text:{name}" in visit.form and edited != (mine or b""):
            raise InputError(f"you edited {name}, but chose a version without that; go back, and choose the edited one")
        if choice in offered:
            resolved[name] = offered[choice]
    return resolved


def update(visit: Visit) -> Response:
    with visit.assessment.history.lock:
        state = _divergence(visit)
        # A choice between two versions holds only for the two that were shown.
        if state.conflicts and (state.mine, state.shared) != (visit.field("seen"), visit.field("shared")):
            raise ChangedMeanwhileError(["Your copy or the shared version"])
        merging.update(visit.copy, visit.assessment.shared, visit.user, _resolved(visit, state))
    visit.notify("Updated from the shared version." if state.is_behind else "Your copy was up to date.")
    return visit.go_to("sharing")


def set_access(visit: Visit) -> Response:
    assert visit.site.accounts is not None and visit.stock is not None
    if visit.field("visibility") not in VISIBILITIES:
        raise InputError(f"the access must be one of {', '.join(VISIBILITIES)}")
    members = [name for name in visit.site.accounts.names() if name in visit.form.getlist("member")]
    folder = visit.site.settings.folder
    access = replace(read_access(folder, visit.stock), visibility=visit.field("visibility"), members=members)
    write_access(folder, visit.stock, access)
    is_idle = access.visibility == "private" and bool(members)
    visit.notify("Saved. While it is private, its members cannot open it." if is_idle else "Saved who has access.")
    return visit.go_to("sharing")


PAGES = [
    stock_page("GET", "sharing", sharing, Right.EDIT, for_groups=True),
    stock_page("POST", "submit", submit, Right.EDIT, for_groups=True),
    stock_page("POST", "update", update, Right.EDIT, for_groups=True),
    stock_page("POST", "access", set_access, Right.OWN, for_groups=True),
]
