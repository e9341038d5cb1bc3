import os
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import dagster as dg
import pytest

from insurance_assets import build_definitions
from insurance_assets.defs.assets import AS_OF_TAG
from insurance_assets.errors import BookError
from tests.toy import QUOTES


def scheduled(toy, cron):
    book = toy.write_book(more=f'[schedule]\ncron = "{cron}"\ntimezone = "Pacific/Auckland"\n')
    return build_definitions(book, toy.store)


def test_the_schedule_retrains_as_of_the_day_in_its_own_time_zone(toy):
    (schedule,) = scheduled(toy, "0 3 1 * *").schedules
    assert (schedule.cron_schedule, schedule.execution_timezone) == (
        "0 3 1 * *",
        "Pacific/Auckland",
    )
    tick = datetime(2025, 6, 30, 15, tzinfo=UTC).astimezone(ZoneInfo("Pacific/Auckland"))
    request = schedule(dg.build_schedule_context(scheduled_execution_time=tick))
    assert request.tags[AS_OF_TAG] == "2025-07-01"


@pytest.mark.parametrize(
    ("cron", "days"),
    [
        ("0 3 1 * *", 31),
        ("0 3 1 1,4,7,10 *", 92),
        ("0 3 * * 1-5", 3),
        ("@weekly", 7),
        ("0 3 L * *", 31),
        ("0 3 * * 1", 7),
        ("0 3 * * *", 1),
    ],
)
def test_assets_go_stale_after_two_missed_retrainings(toy, cron, days):
    specs = scheduled(toy, cron).resolve_all_asset_specs()
    policy = next(spec for spec in specs if spec.key.path[-1] == "summary").freshness_policy
    assert policy.fail_window.to_timedelta() == timedelta(days=2 * days)


@pytest.mark.parametrize(
    "cron", ["0 3 * * MON", "0 3 ? * 5#2", "0 3 * * L5", "5-1 3 * * *", "0 3 L-2 * *", "@reboot"]
)
def test_a_book_that_loads_has_a_schedule_that_dagster_takes(toy, cron):
    try:
        dg.ScheduleDefinition(job_name="any", cron_schedule=cron)
    except dg.DagsterInvalidDefinitionError:
        with pytest.raises(BookError, match="cron"):
            scheduled(toy, cron)
    else:
        assert scheduled(toy, cron).schedules


def test_the_sensor_fires_once_for_each_change_of_content(toy):
    (sensor,) = build_definitions(toy.book, toy.store).sensors
    source, cursor = toy.folder / "quotes.csv", None

    def fires():
        nonlocal cursor
        result = sensor(dg.build_sensor_context(cursor=cursor))
        cursor = result.cursor or cursor
        return len(result.run_requests or [])

    assert [fires(), fires()] == [1, 0]
    os.utime(source, (0, 0))
    assert fires() == 0
    for content in QUOTES.replace("0.5", "0.7"), QUOTES:
        toy.write_quotes(content)
        assert [fires(), fires()] == [1, 0]
    source.unlink()
    assert fires() == 0


def test_a_new_sensor_does_not_repeat_the_last_run(toy):
    toy.run()
    (sensor,) = build_definitions(toy.book, toy.store).sensors
    assert not sensor(dg.build_sensor_context()).run_requests
