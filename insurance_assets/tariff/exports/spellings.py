"""The ways of writing each level that an export knows.

An engine can trim a label, close up its spaces and lower its case, but has no Unicode folding, so
it is given a list. A spelling that is not on it is an unseen level there.
"""

import re
import string

from insurance_assets.ingest.parsing.words import key, label
from insurance_assets.tariff.coding import NEW, place_of
from insurance_assets.tariff.tables import Factor

SPACES = r"\s+"
# A whole number that passed through a float.
WHOLE = r"^(-?[0-9]+)[.,]00?$"

# Some databases lower only these.
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def spellings(factor: Factor, blanks: tuple[str, ...]) -> dict[str, str | None]:
    """The level of each label, as an engine tidies it; None for one that has no level."""
    levels = {}
    for written in (*factor.written, *factor.missing):
        spaced = re.sub(WHOLE, r"\1", re.sub(SPACES, " ", written, flags=re.ASCII).strip(" "))
        for form in (spaced, label(written), key(written), f"{key(written)}."):
            for spelling in (
                form.lower(),
                *(f.translate(_ASCII_LOWER) for f in (form, form.upper())),
            ):
                if key(spelling) == key(written):
                    place = place_of(written, factor, blanks)
                    levels[spelling] = None if place in (None, NEW) else factor.levels[place]
    return levels
