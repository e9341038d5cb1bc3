"""Accepting a run as the model in force, and withdrawing that."""

from insurance_assets.errors import StoreError
from insurance_assets.store.decisions import require_name
from insurance_assets.store.records import Approval, now
from insurance_assets.store.runs import Run, Store
from insurance_assets.store.verify import verify_run


def approve(run: Run, by: str, note: str = "") -> Approval:
    """Append an approval, unless the run is incomplete, failed a blocking check or is damaged."""
    require_name(by, "An approval")
    refusal = f"Run {run.id[:8]} cannot be approved"
    if run.record is None or run.status != "complete":
        errors = [f"{asset}: {m.error}" for asset, m in run.manifests.items() if m.error]
        reason = errors[0] if errors else f"it is {run.status}. Run the whole book."
        raise StoreError(f"{refusal}: {reason}")
    if faults := verify_run(run).faults:
        path, fault = next(iter(faults.items()))
        raise StoreError(
            f"{refusal}: {path} is {fault}. `insurance-assets verify` lists all damage."
        )
    return _append(run, by, note, withdraws=False)


def run_to_approve(store: Store, run: str, book: str | None) -> Run:
    """The run that is named. "latest" must not pass over a newer one in silence."""
    chosen = store.run(run, book)
    if run == "latest" and (newest := store.runs(chosen.book)[-1]).id != chosen.id:
        raise StoreError(
            f"The newest run, {newest.id[:8]}, is {newest.status} and cannot be approved. "
            f"To approve the last complete one, name it: {chosen.id[:8]}."
        )
    return chosen


def withdraw(run: Run, by: str, note: str = "") -> Approval:
    """Append the withdrawal of a run's approval. A damaged run can be withdrawn too."""
    require_name(by, "A withdrawal")
    if all(approval.run != run.id for approval in run.store.approvals(run.book)):
        raise StoreError(
            f"Run {run.id[:8]} has no approval to withdraw. "
            "`insurance-assets runs` shows which runs have."
        )
    return _append(run, by, note, withdraws=True)


def in_force(store: Store, book: str) -> str:
    """A sentence that says which run is in force, and on whose word."""
    if not (approvals := store.approvals(book)):
        return f"No run of {book} is in force."
    last = approvals[-1]
    return f"Run {last.run[:8]} is in force, approved by {last.by} on {last.time[:10]}."


def _append(run: Run, by: str, note: str, *, withdraws: bool) -> Approval:
    earlier = run.store.decisions(run.book)
    decision = Approval(
        book=run.book,
        run=run.id,
        record=run.record.path if run.record else run.decisions[-1].record,
        by=by.strip(),
        time=now(),
        note=note,
        previous=earlier[-1].path if earlier else None,
        withdraws=withdraws,
    )
    files = run.store.files
    return Approval.read(files, files.seal(f"approvals/{run.book}", decision.content()))
