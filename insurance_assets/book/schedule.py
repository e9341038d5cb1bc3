"""`[schedule]`: when to retrain."""

import zoneinfo
from typing import Self

from pydantic import Field, ValidationInfo, model_validator

from insurance_assets.book.section import Section
from insurance_assets.cron import check_cron
from insurance_assets.errors import suggestion


class Schedule(Section):
    cron: str = Field(description="When to retrain.")
    timezone: str = Field("UTC", description="The time zone of the cron expression.")

    @model_validator(mode="after")
    def _can_be_kept(self, info: ValidationInfo) -> Self:
        if not (info.context or {}).get("stored"):  # a run's book was checked when it was run
            check_cron(self.cron)
        try:
            zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            nearest = suggestion(self.timezone, sorted(zoneinfo.available_timezones()))
            raise ValueError(f"{self.timezone!r} is not a time zone.{nearest}") from None
        return self
