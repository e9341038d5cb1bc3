"""`[selection]` and `[scenarios]`: who bought, and who would at other prices."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from insurance_assets.book.section import Names, Section, require, require_distinct
from insurance_assets.errors import suggestion

if TYPE_CHECKING:
    from insurance_assets.book import Book


class Selection(Section):
    method: Literal["auto", "none", "weighting", "control_function"] = Field(
        "auto", description="How to correct for who bought."
    )
    instruments: Names = Field((), description="Columns that move the sale, not the risk.")
    covariates: Names = Field((), description="Columns known at quote, and not rated on.")
    follows_price: Names | None = Field(
        None,
        description="Covariates that are a consequence of the price, which price effects must not "
        "adjust for. By default the price, and any with rank or position in its name.",
    )
    propensity: Literal["logit", "probit", "boosted"] = Field(
        "logit", description="The model of the chance of a sale."
    )
    clip_quantile: float = Field(
        0.005, ge=0, lt=0.5, description="The quantile at which propensities are clipped."
    )


class Scenario(Section):
    change: float | None = Field(None, gt=-1, description="The change in price, such as 0.05.")
    where: str | None = Field(None, description="A SQL condition for the quotes that change.")
    price: Literal["tariff"] | None = Field(None, description="Charge the tariff's premium.")


def check_selection(book: "Book") -> None:
    selection = book.selection
    corrects = selection.method in ("weighting", "control_function")
    require(
        book.has_selection or not (corrects or selection.instruments or selection.covariates),
        "[selection] needs to know who bought; name bound or lapsed under [quotes]",
    )
    require(
        selection.instruments or selection.method != "control_function",
        'method "control_function" needs instruments under [selection]',
    )
    require_distinct([*selection.instruments, *selection.covariates], "[selection]")
    for name in selection.follows_price or ():
        require(
            name in selection.covariates,
            f"[selection] follows_price names {name!r}, which is not a covariate."
            + suggestion(name, selection.covariates),
        )
    for name in (*selection.instruments, *selection.covariates):
        require(
            name not in book.factors,
            f"{name!r} is a rating factor, so it cannot also be an instrument or a covariate; "
            "remove it from one place",
        )
