"""A book with hostile names, missing values, rare levels, a cap, a control and an interaction."""

import html
import re

import numpy as np
import polars as pl

from insurance_assets.graph import stages
from insurance_assets.store import Store
from tests.stored import run_stages_into
from tests.support import SMALL_BOOK, small_market, write_book

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x^$", "../a", "<r>&</r>", "![a](b.png)"]
HOSTILE_FACTOR = '<img src=x onerror="alert(1)">'
CAP = 6000


def awkward_market(rows=8000, seed=1):
    quotes, claims = small_market(rows, seed)
    rng = np.random.default_rng([seed, 1])  # a stream of its own, or the factors would be twins
    north = (quotes["region"] == "North").to_numpy()
    lean = np.where(
        rng.random(rows) < 0.3, np.where(north, 0, 1), rng.integers(0, len(HOSTILE), rows)
    )

    rare, common = rng.random(rows) < 0.15, rng.choice(["Alpha", " alpha ", "Beta"], rows)

    def sometimes_missing(name):
        return pl.when(pl.Series(rng.random(rows) > 0.05)).then(name)

    quotes = quotes.with_columns(
        sometimes_missing("value"),
        sometimes_missing("age"),
        pl.Series(HOSTILE_FACTOR, np.array(HOSTILE)[lean]),
        mileage=rng.integers(1, 30, rows) * 1000,
        fuel=rng.choice(["petrol", "diesel"], rows),
        make=np.where(rare, [f"make {row}" for row in range(rows)], common),
        year=pl.col("quote_date").dt.year(),
    )
    # Cost rises with value, mileage, diesel in the south and rare makes, so the tariff uses them.
    effect = (pl.col("value").fill_null(30_000) / 11_000) ** 0.4 * (
        pl.col("mileage") / 4e4 - 0.4
    ).exp()
    effect *= 1 + (pl.col("fuel").eq("diesel") & pl.col("region").eq("South"))
    effect *= 1 + pl.col("make").str.starts_with("make") / 2
    claims = claims.join(
        quotes.select("quote_id", effect=effect), on="quote_id", maintain_order="left"
    )
    return quotes, claims.select(
        "quote_id", "reported", paid=(pl.col("paid") * pl.col("effect")).round(2)
    )


def awkward_book(folder, quotes, claims, /, **changed):
    sections = SMALL_BOOK | {
        "purpose": "To test <b>everything</b>.",
        "factors": {
            "region": {"kind": "categorical", "rationale": "Roads & <i>weather</i> differ."},
            "age": {"kind": "ordered", "edges": [30, 45, 60]},
            "value": {"kind": "linear", "transform": "log"},
            "mileage": "linear",
            "fuel": "categorical",
            "make": "categorical",
            HOSTILE_FACTOR: "categorical",
            "year": {"kind": "categorical", "control": True},
        },
        "models": {
            "large_loss_cap": CAP,
            "risk_loading": 0.1,
            "interactions": [["fuel", "region"]],
            "dispersion": ["region", "mileage"],
            "folds": 3,
        },
    }
    for name, section in changed.items():
        sections[name] = section and sections[name] | section
    return write_book(folder, quotes, claims, **sections)


def perils_book(folder, rows=6000, /, **changed):
    """Two perils, one optional, with all that a tariff can hold: for every section and export."""
    quotes, claims = small_market(rows, 2)
    rng = np.random.default_rng(2)
    town = rng.integers(0, 64, rows)
    quotes = quotes.with_columns(
        town=pl.Series(town).cast(pl.String),
        x=town % 8,
        y=town // 8,
        excess=rng.choice(["low", "high"], rows),
        has_theft=rng.integers(0, 2, rows),
        built=pl.col("quote_date").dt.year() - pl.Series(rng.integers(0, 12, rows)),
        trim=rng.choice([*HOSTILE, "O'Brien", 'say "a"'], rows),
        garage=rng.choice(["yes", "no"], rows),
    )
    claims = claims.join(quotes, "quote_id", maintain_order="left")
    stolen = pl.col("has_theft").eq(1) & pl.Series(rng.random(claims.height) < 0.6)
    young_in_north = (pl.col("age") < 40) & pl.col("region").eq("North")
    is_new = pl.col("quote_date").dt.year() - pl.col("built") < 5
    effect = (pl.col("x") / 6 - 1).exp() * (1 + 4 * young_in_north) * (1 + is_new)
    claims = claims.select(
        "quote_id",
        "reported",
        paid=(pl.col("paid") * effect * (1 + pl.col("trim").str.contains("['\"=]"))).round(2),
        cover=pl.when(stolen).then(pl.lit("Theft")).otherwise(pl.lit("TPL")),
    )
    sections = SMALL_BOOK | {
        "currency": "EUR",
        "derived": {"vehicle_age": "extract(year from quote_date) - built"},
        "claims": SMALL_BOOK["claims"] | {"peril": "cover"},
        "perils": {
            "liability": ["TPL"],
            "theft": {
                "values": ["Theft"],
                "covered": "has_theft = 1",
                "factors": ["region", "value", "garage"],
                "large_loss_cap": CAP,
            },
        },
        "factors": SMALL_BOOK["factors"]
        | {
            "age": {"kind": "ordered", "monotone": "decreasing"},
            "excess": {"kind": "categorical", "fixed": {"low": 1.0, "high": 0.9}},
            "town": {"kind": "credibility", "coordinates": ["x", "y"]},
            "vehicle_age": {"kind": "ordered", "edges": [5]},
            "trim": "categorical",
            "garage": "categorical",
        },
        "models": {"responses": ["pure_premium"], "folds": 3, "risk_loading": 0.02}
        | {"dispersion": [], "dispersion_only": ["garage"]},
        "tariff": {"tables": 1, "steps": "fine"},
        "premium": {"basis": "buyers", "fixed_expense": 40, "variable_expense": 0.15}
        | {"margin": 0.05, "minimum": 300, "max_change": 0.9},
        "selection": SMALL_BOOK["selection"] | {"price_test": "loading"},
        "scenarios": {"up_5": {"change": 0.05}},
    }
    return write_book(folder, quotes, claims, **sections | changed)


def run_into(location, book, only="", *, draw=False):
    """Run the assets that match a pattern into a store, without Dagster. Drawing is slow."""
    return run_stages_into(Store(location), book, stages(book), only, draw=draw)


def sections(run):
    """Each section's text, by its id."""
    page = run.store.files.read(run.manifest("signoff_pack").files["pack.html"]).decode()
    return {
        name: " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())
        for name, body in re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL)
    }
