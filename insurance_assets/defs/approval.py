"""The model in force as an asset, and the jobs that approve and withdraw a run."""

from collections.abc import Callable, Iterator
from typing import Any

import dagster as dg
from pydantic import Field

from insurance_assets.defs.home import open_instance, reporting
from insurance_assets.defs.keys import VERSION_TAG
from insurance_assets.errors import InsuranceAssetsError
from insurance_assets.store import Approval, Run, Store
from insurance_assets.store.approve import approve, in_force, run_to_approve, withdraw
from insurance_assets.store.decisions import standing
from insurance_assets.store.files import digest_of

IN_FORCE = "model_in_force"


class Decision(dg.Config):
    run: str = Field(description='A run\'s id, a unique prefix of it, or "latest".')
    by: str = Field(description="Who decides.")
    note: str = Field("", description="Why, or on what conditions.")


def model_in_force(book: str, store: Store, io_manager_key: str) -> dg.AssetsDefinition:
    """It has no upstream asset, because only a decision changes it: a retraining does not."""

    @dg.asset(
        key=[book, IN_FORCE],
        description="The approved run's tariff, for your own assets to depend on. The jobs "
        f"`{book}_approve` and `{book}_withdraw` change it.",
        group_name=f"{book}/results",
        io_manager_key=io_manager_key,
        output_required=False,
    )
    def current(context: dg.AssetExecutionContext) -> Iterator[Any]:
        if not store.approvals(book):
            context.log.info(in_force(store, book))
            return
        shown, version = _state(store, book)
        yield dg.Output(None, metadata=shown, data_version=dg.DataVersion(version))

    return current


def jobs(book: str, store: Store) -> list[dg.JobDefinition]:
    def job(
        action: Callable[[Run, str, str], Approval], choose: Callable[[str], Run], purpose: str
    ) -> dg.JobDefinition:
        name = f"{book}_{action.__name__}"

        @dg.op(name=f"{name}_run")
        def decide(context: dg.OpExecutionContext, config: Decision) -> None:
            try:
                run = choose(config.run)
                action(run, config.by, config.note)
            except InsuranceAssetsError as error:
                raise dg.Failure(str(error), allow_retries=False) from None
            context.log.info(in_force(store, book))
            for event in _events(run):
                context.log_event(event)

        @dg.job(name=name, description=purpose, executor_def=dg.in_process_executor)
        def decision() -> None:
            decide()

        return decision

    return [
        job(approve, lambda run: run_to_approve(store, run, book), "Puts a run in force."),
        job(withdraw, lambda run: store.run(run, book), "Withdraws a run's approval."),
    ]


def announce(run: Run) -> None:
    """Show in Dagster a decision that was taken outside it."""
    with reporting(), open_instance(run.store) as instance:
        for event in _events(run):
            instance.report_runless_asset_event(event)


def _events(run: Run) -> list[dg.AssetMaterialization | dg.AssetObservation]:
    store, book = run.store, run.book
    shown, version = _state(store, book)
    tags = {VERSION_TAG: version}
    state = standing(run.id, store.decisions(book))
    on_pack = {"approval": dg.MetadataValue.text(f"Run {run.id[:8]} is {state}.")}
    return [
        dg.AssetMaterialization([book, IN_FORCE], metadata=shown, tags=tags),
        dg.AssetObservation([book, "signoff_pack"], metadata=on_pack),
    ]


def _state(store: Store, book: str) -> tuple[dict[str, Any], str]:
    """What the UI shows of the model in force, and its data version."""
    shown: dict[str, Any] = {"approval": dg.MetadataValue.text(in_force(store, book))}
    if not (approvals := store.approvals(book)):
        return shown, "none"
    last = approvals[-1]
    digest = digest_of(last.record)
    facts = {"run": last.run, "by": last.by, "note": last.note, "digest": digest}
    return shown | {name: dg.MetadataValue.text(fact) for name, fact in facts.items()}, digest
