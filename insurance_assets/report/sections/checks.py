"""Every check and every note of a run, each said once."""

from collections import defaultdict

from insurance_assets.report.results import Results
from insurance_assets.store import CheckResult


def checks(results: Results) -> dict[tuple[str, str], list[tuple[str, CheckResult]]]:
    """For each check's name and description, its result in each asset. Failures come first."""
    found = defaultdict(list)
    for key, manifest in results.manifests.items():
        for check in manifest.checks:
            found[check.name, check.description].append((key, check))
    return dict(sorted(found.items(), key=lambda item: all(check.passed for _, check in item[1])))


class Unsaid:
    """The assets' notes. A section takes its own, and what is left goes at the end."""

    def __init__(self, results: Results) -> None:
        self._notes = {key: manifest.notes for key, manifest in results.manifests.items()}

    def take(self, key: str) -> list[str]:
        """An asset's notes, if they have not been taken."""
        return self._notes.pop(key, [])

    def rest(self) -> dict[str, list[str]]:
        """Each note that is left, with the assets that made it."""
        found = defaultdict(list)
        for key, notes in self._notes.items():
            for note in notes:
                found[note].append(key)
        return found
