"""A point of attention for each check that failed."""

from collections import defaultdict
from collections.abc import Iterator

from insurance_assets.report.attention.advice import advice_on
from insurance_assets.report.attention.point import Point
from insurance_assets.report.attention.stakes import stake_of
from insurance_assets.report.results import Results
from insurance_assets.report.wording import listed
from insurance_assets.store import CheckResult


def failed_checks(results: Results) -> Iterator[Point]:
    """A check that fails in several models is one point, told by the model with most at stake."""
    failed: dict[str, dict[str, CheckResult]] = defaultdict(dict)
    for key, manifest in results.manifests.items():
        for check in manifest.checks:
            if not check.passed:
                failed[check.name][key] = check
    for name, checks in failed.items():
        models = {key: results.model_of(key) for key in checks}
        stakes = {key: stake_of(results, check, models[key]) for key, check in checks.items()}
        priced = {key: model is None or model in results.priced for key, model in models.items()}
        worst = max(checks, key=lambda key: (priced[key], stakes[key] or 0))
        # A peril's models describe the same claims, so their stakes are not added.
        by_peril: dict[str | None, float] = defaultdict(float)
        for key, stake in stakes.items():
            if stake is not None:
                peril = model.peril if (model := models[key]) else None
                by_peril[peril] = max(by_peril[peril], stake)
        names = dict.fromkeys(m.name for key in (worst, *checks) if (m := models[key]))
        advice, told = advice_on(name), checks[worst]
        detail, remedy = advice.split(told.message or f"This is not so: {told.description}")
        yield Point(
            check=name,
            heading=advice.heading + (f" ({listed(names, 4)})." if names else "."),
            detail=detail,
            remedy=remedy,
            presumed=advice.presumed,
            assets=list(dict.fromkeys([worst, *checks])),
            stake=sum(by_peril.values()) if by_peril else None,
            priced=priced[worst],
        )
