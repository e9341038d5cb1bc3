"""Which run prices new risks."""

from insurance_assets.errors import StoreError
from insurance_assets.store.approve import in_force
from insurance_assets.store.decisions import standing
from insurance_assets.store.runs import Run, Store


def run_to_score(
    store: Store, run: str | None, book: str | None, *, approved_only: bool = False
) -> tuple[Run, list[str]]:
    """The named run, else the one in force, else the latest; and what to say of the choice."""
    chosen = store.run(run or "latest", book)
    approved = store.approved(chosen.book) if approved_only or not run else None
    if approved and (not run or approved.id == chosen.id):
        return approved, [f"Using the approved run, {approved.id[:8]}."]
    if approved_only:
        named = f"Run {chosen.id[:8]} is not the approved run. " if approved else ""
        raise StoreError(
            f"{named}{in_force(store, chosen.book)} Approve one with `insurance-assets approve`, "
            "or leave out --approved."
        )
    notes = [] if run else [f"No run is approved: using the latest, {chosen.id[:8]}."]
    if not run and (newest := store.runs(chosen.book)[-1]).id != chosen.id:
        notes.append(f"The newer run {newest.id[:8]} is {newest.status}.")
    if standing(chosen.id, store.decisions(chosen.book)) == "withdrawn":
        notes.append(f"The approval of run {chosen.id[:8]} was withdrawn.")
    return chosen, notes
