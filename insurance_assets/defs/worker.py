"""The Celery worker: `celery -A insurance_assets.defs.worker worker`.

It is Dagster's own, with one addition. Celery never learns that a worker was killed outright, so
its run would wait for ever. Here each worker renews a lease on the steps that it is running, and
fails any step whose lease has lapsed.
"""

import os
from importlib import import_module
from typing import Any

from celery import bootsteps, signals
from celery.exceptions import WorkerLostError
from celery.worker import state
from dagster_celery.app import app

from insurance_assets.defs.executors import BROKER

_LEASE_SECONDS = 30  # a lost worker is noticed within this, and a busy one can miss five renewals
_RENEWALS = 6  # in each lease
_LEASED = "insurance-assets:leased"

app.conf.update(
    broker_url=os.environ[BROKER],
    result_backend=os.environ[BROKER],
    worker_concurrency=1,  # a step may take several cores and most of the memory
    worker_disable_prefetch=True,  # leave a waiting step to whichever worker is free first
    worker_max_tasks_per_child=1,  # so that each step sees the book as it now is
    worker_proc_alive_timeout=60,  # seconds; the default of 4 is too few on a busy machine
)
# Once here, not in each step's new process.
for module in "insurance_assets.defs.build", "matplotlib.figure", "matplotlib.backends.backend_agg":
    import_module(module)


@signals.task_received.connect
def _lease(request: Any, **_: Any) -> None:
    app.backend.client.set(f"{_LEASED}:{request.id}", "", ex=_LEASE_SECONDS)
    app.backend.client.sadd(_LEASED, request.id)


def _tend_leases() -> None:
    for request in list(state.reserved_requests):
        _lease(request)
    redis = app.backend.client
    for task in (member.decode() for member in redis.smembers(_LEASED)):
        if not redis.exists(f"{_LEASED}:{task}"):
            if not app.AsyncResult(task).ready():
                lost = WorkerLostError("The worker that was running this step has gone.")
                app.backend.mark_as_failure(task, lost)
            redis.srem(_LEASED, task)


class _Leases(bootsteps.StartStopStep):
    requires = ("celery.worker.components:Timer",)

    def start(self, worker: Any) -> None:
        worker.timer.call_repeatedly(_LEASE_SECONDS / _RENEWALS, _tend_leases)


app.steps["worker"].add(_Leases)
