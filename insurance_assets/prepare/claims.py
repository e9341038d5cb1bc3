"""From rows of a claims file, or totals on the quotes, to the claims that are modelled."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from insurance_assets.book import FILE, ROW
from insurance_assets.book.history import Peril, developments, peril_names
from insurance_assets.book.sources import Quotes
from insurance_assets.ingest.parsing.words import as_text
from insurance_assets.prepare.cover import dates, days
from insurance_assets.prepare.screening import Rows, Sources, rejections
from insurance_assets.prepare.steps import NIL, NO_AMOUNT, NO_COUNT, RECOVERIES, Steps

# Movements that cancel to this share of their gross amount do so but for rounding.
_ROUNDING = 1e-12


@dataclass
class Claims:
    """Claims in the course of being screened. One that is left out has no count and no amount.

    An entry is a row of the claims file, or a quote's own total for a peril.
    """

    sources: Sources
    steps: Steps
    position: np.ndarray  # in its source
    quote: np.ndarray  # the position of the quote that it is on
    peril: np.ndarray
    count: np.ndarray
    amount: np.ndarray
    excess: np.ndarray
    uncounted_cost: float = 0.0
    movements: pl.DataFrame | None = None

    @classmethod
    def read(cls, sources: Sources, steps: Steps, kept: np.ndarray) -> "Claims":
        """Every entry, with the `read` line. `kept` marks the quotes that a claim can be on."""
        book, quotes = sources.book, sources.quotes
        if book.claims:
            section, rows = sources.claim_file
            position, quote = np.arange(rows.height), sources.quote_of(kept)
            peril, count = sources.claim_peril, np.ones(rows.height)
            amount = _numbers(rows, section.amount, np.nan)
            reserve = _numbers(rows, section.reserve, 0.0)
            amount = np.where(reserve != 0, np.nan_to_num(amount) + reserve, amount)
        else:
            holders: list[Peril | Quotes] = [*book.perils.values()] or [book.quotes]
            count = np.concatenate([_numbers(quotes, h.claim_count, 0.0) for h in holders])
            amount = np.concatenate([_numbers(quotes, h.claim_amount, np.nan) for h in holders])
            entries = np.flatnonzero((count != 0) | (np.nan_to_num(amount) != 0))
            peril, position = np.divmod(entries, quotes.height)
            quote, count, amount = position, count[entries], amount[entries]
        steps.add_claims("read", peril, count, amount)
        return cls(sources, steps, position, quote, peril, count, amount, np.zeros(len(count)))

    def remove(self, step: str, entries: np.ndarray) -> None:
        lost = -self.count[entries], -self.amount[entries]
        self.steps.add_claims(step, self.peril[entries], *lost)
        self.count[entries], self.amount[entries] = 0, 0

    def screen_file(self, rejected: pl.DataFrame) -> None:
        """Leave out the rows that are not wanted or not sound, and sum the rest to claims."""
        sources = self.sources
        section, rows = sources.claim_file
        removals = {line: np.flatnonzero(mask) for line, mask in sources.claims_set_aside.items()}
        for reason, found in rejections(rows, rejected, "claims").items():
            removals[f"rejected claims: {reason}"] = found
        live = np.ones(rows.height, bool)
        live[np.concatenate(list(removals.values()))] = False
        # One row counts for each claim, and stands for it: its first live one, if it has any.
        order = np.argsort(~live, kind="stable")
        _, first, group = np.unique(
            sources.claim_number[order], return_index=True, return_inverse=True
        )
        head = np.empty(rows.height, np.intp)
        head[order] = order[first][group]
        further = head != self.position
        self.steps.add_claims("further movements on the same claims", self.peril[further], -1, 0)
        self.count[further] = 0
        if sources.book.quotes.claim_count:
            self._compare_with_quotes()
        for step, entries in removals.items():
            self.remove(step, entries)
        if section.dates:
            self.movements = self._movements(live, head)
        if section.claim:
            known, size = np.nan_to_num(self.amount), rows.height
            net, gross = np.bincount(head, known, size), np.bincount(head, np.abs(known), size)
            valued = np.bincount(head, live & ~np.isnan(self.amount), size) > 0
            net[np.abs(net) <= _ROUNDING * gross] = 0
            self.amount = np.where(valued | (self.count == 0), net, np.nan)

    def _compare_with_quotes(self) -> None:
        """The claims file decides, so that frequency and severity count the same claims."""
        quotes = self.sources.quotes
        stated = _numbers(quotes, self.sources.book.quotes.claim_count, 0.0)
        quote = self.sources.quote_of(np.ones(quotes.height, bool))
        on_file = np.bincount(quote[quote >= 0], self.count[quote >= 0], quotes.height)
        agreed, found = np.minimum(stated, on_file).sum(), self.count.sum()
        # Where a quote counts only some of its claims, each is taken as uncounted in part.
        counted = np.where(quote >= 0, np.clip(stated / np.maximum(on_file, 1), 0, 1)[quote], 0)
        self.uncounted_cost = np.nansum(self.amount * (1 - counted))
        self.steps.add("read", count=stated.sum() - found)
        self.steps.add(f"{NO_AMOUNT}: not in the claims file", count=agreed - stated.sum())
        self.steps.add(f"{NO_COUNT}: only in the claims file", count=found - agreed)

    def _movements(self, live: np.ndarray, head: np.ndarray) -> pl.DataFrame:
        """The live rows with their dates, those of claims that come to nothing included.

        `row` is for now the position of the quote.
        """
        sources = self.sources
        section, rows = sources.claim_file
        amount = np.nan_to_num(self.amount)
        reported = sources.earliest(section.date or section.booked or section.occurred)
        reported = np.fmax(reported, sources.occurred)
        booked = np.fmax(reported, days(rows[section.booked])) if section.booked else reported
        # A claim is not modelled until it has an amount, so that is the delay to estimate.
        # A pattern that the book supplies runs from the report itself.
        valued = np.full(rows.height, np.nan)
        np.fmin.at(valued, head[live & (amount != 0)], booked[live & (amount != 0)])
        supplied = [
            place
            for place, name in enumerate(peril_names(sources.book))
            if (own := developments(sources.book).get(name))
            and (own.counts, own.amounts) != ("estimate", "estimate")
        ]
        reported = np.where(
            np.isin(self.peril, supplied), reported, np.fmax(reported, valued[head])
        )
        return pl.DataFrame(
            {
                "number": head,
                "row": self.quote,
                "peril": self._peril_names(np.maximum(self.peril, 0)),
                "occurred": dates(sources.occurred),
                "reported": dates(reported),
                "booked": dates(np.fmax(booked, reported)),
                "amount": amount,
            }
        ).filter(live)

    def match_counts_to_amounts(self) -> None:
        """Leave a count exactly where there is a cost, so frequency times severity is the cost."""
        book = self.sources.book
        self.remove(RECOVERIES, self.amount < 0)
        # On a quote's own row, zero is how a missing amount is usually written.
        self.remove(NIL if book.claims else f"{NO_AMOUNT}: nil", self.amount == 0)
        self.remove(NO_AMOUNT, np.isnan(self.amount))
        if book.has_counts:
            uncounted = (self.amount > 0) & (self.count == 0)
            self.count[uncounted] = 1
            self.uncounted_cost += self.amount[uncounted].sum()
            self.steps.add_claims(f"{NO_COUNT}: counted as one", self.peril[uncounted], 1, 0)

    def cap(self, training: np.ndarray) -> dict[str | None, float]:
        """Cap each claim, and give the caps. A quote's total is that many equal claims.

        `training` marks the quotes whose claims may choose a cap.
        """
        book, caps = self.sources.book, {}
        number = np.maximum(self.count, 1)
        for place, name in enumerate(peril_names(book)):
            cap = (name and book.perils[name].large_loss_cap) or book.models.large_loss_cap
            own = (self.peril == place) & (self.amount > 0)
            if cap == "auto":
                from insurance_assets.stats.actuarial.large_losses import automatic_cap

                chosen = own & training[self.quote]
                each = self.amount[chosen] / number[chosen]
                cap = automatic_cap(np.repeat(each, number[chosen].round().astype(int)))
            if cap:
                caps[name] = float(cap)
                capped = np.minimum(self.amount[own], caps[name] * number[own])
                self.excess[own], self.amount[own] = self.amount[own] - capped, capped
        self.steps.add_claims("cost above the large-loss cap", self.peril, 0, -self.excess)
        return caps

    def table(self, row_of: np.ndarray) -> pl.DataFrame:
        """A row for each claim that is modelled. `row_of` maps a quote's position to its row."""
        live = np.flatnonzero(self.count + self.amount)
        section, sources = self.sources.book.claims, self.sources
        rows, places = sources.quotes if sources.claims is None else sources.claims, self.position
        file, row = (rows[name].gather(places[live]) for name in (FILE, ROW))
        named = as_text(rows[section.claim][places[live]]) if section and section.claim else None
        return pl.DataFrame(
            {
                "row": row_of[self.quote[live]],
                "peril": self._peril_names(self.peril[live]),
                "count": self.count[live],
                "amount": (self.amount + self.excess)[live],
                "excess": self.excess[live],
                "file": as_text(file),
                "source_row": row,
                "number": live,
            }
        ).with_columns(claim=pl.lit(named, pl.String))

    def _peril_names(self, places: np.ndarray) -> pl.Series:
        return pl.Series(peril_names(self.sources.book), dtype=pl.String).gather(places)


def _numbers(frame: Rows, name: str | None, missing: float) -> np.ndarray:
    if name is None:
        return np.zeros(frame.height)
    return frame[name].fill_null(missing).to_numpy(writable=True)
