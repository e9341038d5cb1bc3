"""`[selection]` and `[scenarios]`: who bought, and who would at other prices."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from insurance_assets.book.section import Names, Section, require, require_among, require_distinct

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
    episode_days: int = Field(
        30, ge=0, description="The longest gap within one customer's shopping; 0 for none."
    )
    risk: str | None = Field(None, description="The column that tells a customer's risks apart.")
    review: str | None = Field(None, description="The column of the period that sets a loading.")
    theta_by: str | None = Field(None, description="A factor across which theta may differ.")
    price_test: str | None = Field(
        None, description="The instrument that is the log of a multiplier on the price."
    )
    technical_premium: str | None = Field(
        None,
        description="The covariate to take out of a rank before it is used as an instrument. "
        "By default, one with tech in its name.",
    )


class Scenario(Section):
    change: float | None = Field(None, gt=-1, description="The change in price, such as 0.05.")
    where: str | None = Field(None, description="A SQL condition for the quotes that change.")
    price: Literal["tariff"] | None = Field(None, description="Charge the tariff's premium.")

    @model_validator(mode="after")
    def _sets_a_price(self) -> Self:
        require(self.change is not None or self.price, 'give a change, or price = "tariff"')
        return self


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
        require_among(name, selection.covariates, "[selection] follows_price", "a covariate")
    for name in (*selection.instruments, *selection.covariates):
        require(
            name not in book.factors,
            f"{name!r} is a rating factor, so it cannot also be an instrument or a covariate; "
            "remove it from one place",
        )
    _check_log(book)
    if book.scenarios:
        _check_scenarios(book)


def _check_log(book: "Book") -> None:
    selection = book.selection
    banded = [name for name, f in book.factors.items() if f.kind in ("categorical", "ordered")]
    for key, allowed, what in (
        ("price_test", selection.instruments, "among the instruments"),
        ("technical_premium", selection.covariates, "among the covariates"),
        ("theta_by", banded, "a categorical or ordered factor"),
    ):
        if (name := getattr(selection, key)) is not None:
            require_among(name, allowed, f"[selection] {key}", what)
    for key in "review", "theta_by", "technical_premium":
        require(
            selection.instruments or not getattr(selection, key),
            f"[selection] {key} is for the control function, which needs instruments",
        )
    require(
        not selection.risk or (book.has_selection and book.quotes.customer and book.quotes.date),
        "[selection] risk divides a customer's shopping, so it needs customer, date and bound "
        "under [quotes]",
    )


def _check_scenarios(book: "Book") -> None:
    require(
        book.selection.price_test,
        "[scenarios] needs a price test: a random multiplier on the price, whose log is a column "
        "named in [selection] instruments and price_test. Prices that follow the risk cannot show "
        "what a change would do. Without [scenarios], selection_test says how large a test to run",
    )
    require(book.quotes.price, "[scenarios] needs the price quoted; name price under [quotes]")
    require("current" not in book.scenarios, 'the scenario "current" is built in; rename yours')
    for name, scenario in book.scenarios.items():
        require(
            book.has_amounts or not scenario.price,
            f"the scenario {name} charges the tariff, and without claim amounts there is none",
        )
