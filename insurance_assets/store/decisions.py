"""A book's chain of approvals and withdrawals, and what stands at the end of it."""

from collections.abc import Sequence
from typing import Literal

from insurance_assets.errors import BookError, StoreError
from insurance_assets.store.files import Files
from insurance_assets.store.records import Approval

Standing = Literal["approved", "superseded", "withdrawn"] | None


def read_decisions(files: Files, book: str) -> list[Approval]:
    """A book's decisions, in the order in which they were appended."""
    found = {p: Approval.read(files, p) for p in files.sealed(f"approvals/{book}")}
    for path, decision in found.items():
        if not decision.is_consistent:
            raise StoreError(
                f"{path} names one run and the record of another, so it is not an approval "
                "that this store wrote. Find out who put it there, then remove it and its copy."
            )
        if decision.previous and decision.previous not in found:
            files.read(decision.previous)  # raises: it may have been a withdrawal

    def depth(approval: Approval) -> int:
        earlier = 0
        while approval.previous in found:
            approval, earlier = found[approval.previous], earlier + 1
        return earlier

    return sorted(found.values(), key=lambda approval: (depth(approval), approval.time))


def not_withdrawn(decisions: Sequence[Approval]) -> list[Approval]:
    """The approvals that stand, oldest first. The last is in force."""
    approvals: list[Approval] = []
    for decision in decisions:
        if decision.withdraws:
            approvals = [approval for approval in approvals if approval.run != decision.run]
        else:
            approvals.append(decision)
    return approvals


def standing(run: str, decisions: Sequence[Approval]) -> Standing:
    """What became of a run's approval, given all its book's decisions."""
    own = [decision for decision in decisions if decision.run == run]
    if not own:
        return None
    if own[-1].withdraws:
        return "withdrawn"
    return "approved" if not_withdrawn(decisions)[-1].run == run else "superseded"


def require_name(by: str, action: str) -> None:
    """Refuse an action, such as "An approval", for which nobody answers."""
    if not by.strip():
        raise BookError(f"{action} needs a name. Give one with --by.")
