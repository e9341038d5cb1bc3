"""One simulated portfolio, extracted in many shapes and languages, is drafted as it should be."""

import re
import tomllib
from datetime import date

import numpy as np
import polars as pl
import pytest

from insurance_assets.book import Book
from insurance_assets.ingest.draft.writing import draft_book
from insurance_assets.ingest.leakage import gives_claims_away, rules_claims_out
from insurance_assets.stages.data import hindsight
from insurance_assets.tariff.exports.sql import to_sql
from tests.ingest.reading import write_sqlite
from tests.support import run_stages, write_book
from tests.tariff.engines import assert_same_prices, in_duckdb, operand_rows, rated_on

C = pl.col


def portfolio(people=1500, years=3):
    """A row for each person and year, and a row for each claim."""
    rng, size = np.random.default_rng(0), people * years
    person = np.repeat(np.arange(people), years)
    rows = pl.DataFrame(
        {
            "person": rng.permutation(people)[person] * 7 + 100_000,
            "year": np.tile(2021 + np.arange(years), people),
            "offset": rng.integers(0, 365, people)[person],
            "days": np.where(rng.random(size) < 0.7, 365, rng.integers(20, 365, size)),
            "age": rng.integers(18, 80, people)[person],
            "area": rng.choice(["Nord", "Süd", "Ost"], people)[person],
            "value": rng.lognormal(9.5, 0.7, size).round(),
        }
    ).with_row_index("row")
    rows = rows.with_columns(start=pl.date("year", 1, 1) + pl.duration(days="offset"))
    rows = rows.with_columns(end=C("start") + pl.duration(days="days"))
    counts = rng.poisson(0.25 * rows["days"] / 365 * np.where(rows["age"] < 30, 1.6, 0.9))
    claims = rows[np.repeat(np.arange(size), counts)].with_row_index("claim", 1)
    claims = claims.with_columns(
        cost=rng.gamma(1.5, 900, claims.height).round(2) + 1,
        peril=rng.choice(["Theft", "Glass", "Fire"], claims.height, p=[0.55, 0.4, 0.05]),
        loss=C("start") + pl.duration(days=(C("days") * rng.random(claims.height)).floor()),
    )
    for suffix in ("", "Theft", "Glass", "Fire"):
        own = claims.filter(C("peril").str.starts_with(suffix)).group_by("row")
        sums = own.agg(
            pl.len().alias(f"n{suffix}"), C("cost").sum().round(2).alias(f"cost{suffix}")
        )
        rows = rows.join(sums, on="row", how="left", maintain_order="left").fill_null(0)
    return rows, claims


ROWS, CLAIMS = portfolio()
YEARS = (C("days") / 365).round(4)
HINDSIGHT = {"k1": C("n") > 0, "k2": C("cost") / C("n"), "k3": (C("nFire") > 0).cast(int)}
HINDSIGHT["k4"] = pl.when(C("n") > 0).then(pl.lit("closed")).otherwise(pl.lit("none open"))
STOPPED = pl.when(C("days") < 365).then("end")
STATE = pl.when(C("days") < 365).then(pl.lit("Cancelled")).otherwise(pl.lit("Expired"))

# The columns, the keys that the draft must have, and its factors.
EXTRACTS = {
    "french": (
        {"NumPolice": "person", "Exercice": "year", "Durée": YEARS, "Âge": "age", "Région": "area"}
        | {"NbSin": "n", "Charge": "cost", "Coût moyen": C("cost") / C("n")},
        {"customer": "NumPolice", "exposure": "Durée", "claim_count": "NbSin"},
        ["Exercice", "Âge", "Région"],
    ),
    "german": (
        {"VSNR": C("row") + 5000, "Beginn": "start", "Ablauf": C("end") - pl.duration(days=1)}
        | {"Alter": "age", "Bezirk": "area", "Schadenanzahl": "n", "Schadenaufwand": "cost"},
        {"id": "VSNR", "start": "Beginn", "end": "Ablauf", "end_inclusive": True},
        ["Alter", "Bezirk"],
    ),
    "no names at all": (
        {"v1": "person", "v2": "year", "v3": "days", "v4": "age", "v5": "value", "v6": "n"}
        | {"v7": "cost", "v8": YEARS.log(), **HINDSIGHT},
        {"customer": "v1", "exposure": "v3", "exposure_unit": "days", "claim_amount": "v7"},
        ["v2", "v4", "v5"],
    ),
    "unnamed dates": (
        {"d1": "start", "d2": "end", "dob": pl.date(C("year") - C("age"), 1, 1), "area": "area"}
        | {"antskad": "n", "skadkost": "cost", "cover_length": "days"},
        {"start": "d1", "end": "d2", "claim_count": "antskad"},
        ["area", "age"],
    ),
    "counts by peril": (
        {"PolNum": "row", "Exppdays": "days", "Age": "age", "Poldur": C("row") % 15}
        | {"Numtppd": "nTheft", "Numtpbi": C("nGlass") + C("nFire"), "Indtppd": "costTheft"}
        | {"Indtpbi": C("costGlass") + C("costFire")},
        {"id": "PolNum", "exposure": "Exppdays", "exposure_unit": "days"},
        ["Age", "Poldur"],
    ),
    "a total, its parts and a thin peril": (
        {"Expo": YEARS, "ClaimNb": "n", "ClaimAmount": "cost", "Zone": "area"}
        | {f"ClaimNb{peril}": f"n{peril}" for peril in ("Theft", "Glass", "Fire")}
        | {f"ClaimAmount{peril}": f"cost{peril}" for peril in ("Theft", "Glass", "Fire")},
        {"exposure": "Expo"},
        ["Zone"],
    ),
    "a flag, a history and unknown ages": (
        {"exposure": YEARS, "clm": (C("n") > 0).cast(int), "numclaims": "n", "claimcst0": "cost"}
        | {"prior_claims": C("row") % 3, "lapsed": C("row") % 5 == 0, "exp": C("age") - 17}
        | {
            "band": pl.when(C("value") < 9000)
            .then(pl.lit("<9"))
            .when(C("value") < 20_000)
            .then(pl.lit("9-19"))
            .otherwise(pl.lit("20+"))
        }
        | {"age": pl.when(C("row") % 50 == 0).then(999).otherwise("age")},
        {"claim_count": "numclaims", "claim_amount": "claimcst0"},
        ["prior_claims", "exp", "band", "age"],
    ),
    "dutch, with a cancellation date": (
        {"nr": C("row") * 37 + 11, "ingangsdatum": "start", "leeftijd": "age", "premie": "value"}
        | {"einddatum": C("start") + pl.duration(days=365), "policies_in_force": C("row") % 3 + 1}
        | {"royementsdatum": STOPPED}
        | {"aantal_schades": "n", "schadelast": "cost"},
        {"end": "cover_end", "exposure": None, "claim_amount": "schadelast", "price": "premie"},
        ["leeftijd", "policies_in_force"],
    ),
    "a policy system's own names, status, tax and commission": (
        {"EffDt": "start", "ExpDt": C("start") + pl.duration(days=365), "CancDt": STOPPED}
        | {"PolStatus": STATE, "MaritalStatus": "area", "GWP": "value", "BldgSI": C("value") * 500}
        | {"T1": (C("value") * 0.12).round(2), "Commission": C("value") * (C("row") % 3 + 1) / 10}
        | {"NumClms": "n", "Incurred": "cost", "PriceTestPct": C("row") % 5 * 5 - 10},
        {"end": "cover_end", "price": "GWP"},
        ["MaritalStatus", "BldgSI"],
    ),
    "a cancellation that only the status names": (
        {"from": "start", "to": C("start") + pl.duration(days=365), "d3": STOPPED, "s": STATE}
        | {"age": "age", "n_claims": "n", "incurred": "cost"},
        {"end": "cover_end"},
        ["age"],
    ),
    "paid and reserved, and a history that counts this year": (
        {"exposure": YEARS, "age": "age", "n_claims": "n", "paid": C("cost") * 0.75}
        | {"outstanding": C("cost") * 0.25, "claims_history": C("n") + C("row") % 3},
        {"claim_count": "n_claims"},
        ["age"],
    ),
}


def drafted(folder, *paths, **queries):
    text = draft_book(*[*(str(folder / path) for path in paths), None][:2], folder, **queries)
    (folder / "book.toml").write_text(text, "utf-8")
    return tomllib.loads(text)


def assert_runs_on_every_claim(folder):
    outputs = run_stages(Book.load(folder), hindsight)
    table = outputs["experience"].table
    assert outputs["rejected_rows"].table.is_empty()
    assert table["exposure"].sum() == pytest.approx(ROWS["days"].sum() / 365, rel=0.002)
    assert table["claim_count"].sum() == CLAIMS.height
    cost = table["claim_amount"] + table["claim_excess"]
    assert cost.sum() == pytest.approx(CLAIMS["cost"].sum())
    assert outputs["hindsight"].findings[0].passed


@pytest.mark.parametrize("shape", EXTRACTS)
def test_claims_on_the_row(shape, tmp_path):
    columns, keys, factors = EXTRACTS[shape]
    dialect = {"separator": ";", "decimal_comma": True, "date_format": "%d.%m.%Y"}
    rows = ROWS.select(**columns).fill_nan(None)
    rows.write_csv(tmp_path / "q.csv", **dialect if shape in ("french", "german") else {})
    book = drafted(tmp_path, "q.csv")
    assert {key: book["quotes"].get(key) for key in keys} == keys
    assert list(book["factors"]) == factors
    assert len(book.get("perils", ())) == (2 if "peril" in shape else 0)
    if "band" in factors:
        assert book["factors"]["band"]["levels"] == ["<9", "9-19", "20+"]
        assert book["factors"]["age"]["missing"] == [999]
    assert_runs_on_every_claim(tmp_path)


def test_terms_with_a_file_of_movements(tmp_path):
    terms = {"police": "person", "date_effet": "start", "date_fin": "end", "age": "age"}
    ROWS.select(**terms, etat=HINDSIGHT["k4"]).write_csv(tmp_path / "q.csv")
    movements = [
        CLAIMS.select(
            num_sinistre="claim",
            contrat="person",
            garantie="peril",
            date_survenance="loss",
            date_reglement=C("loss") + pl.duration(days=days),
            montant=C("cost") * share,
        )
        for days, share in ((10, 1.25), (40, -0.25))
    ]
    pl.concat(movements).write_parquet(tmp_path / "c.parquet")
    book = drafted(tmp_path, "q.csv", "c.parquet")
    assert book["claims"] == {
        **{"path": "c.parquet", "id": "contrat", "claim": "num_sinistre", "amount": "montant"},
        **{"occurred": "date_survenance", "booked": "date_reglement", "peril": "garantie"},
    }
    assert book["perils"] == {"theft": ["Theft"], "other": ["Glass", "Fire"]}
    assert (book["quotes"]["customer"], list(book["factors"])) == ("police", ["age"])
    text = (tmp_path / "book.toml").read_text()
    filled_in = re.sub(r"(?m)^# (\[|\w+ = Y)", r"\1", text).replace("YYYY-MM-DD", "2025-01-01")
    edited = Book.model_validate(tomllib.loads(filled_in))
    assert edited.development.as_at == edited.trend.to == date(2025, 1, 1)
    assert_runs_on_every_claim(tmp_path)


def test_what_is_left_out_says_what_it_might_be(tmp_path):
    rows = {"from": "start", "to": C("start") + pl.duration(days=365), "d3": STOPPED}
    ROWS.select("age", **rows, PriceTestPct=C("row") % 5, claims="n").write_csv(tmp_path / "q.csv")
    assert "price" not in drafted(tmp_path, "q.csv")["quotes"]
    text = (tmp_path / "book.toml").read_text()
    assert f'"d3": a date within {(ROWS["days"] < 365).sum():,} terms; if cover stopped' in text
    assert '"PriceTestPct": it may suit [selection] instruments' in text


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d-%b-%y"])
def test_an_age_turns_on_the_birthday_and_can_be_exported(form, tmp_path):
    to_go = C("row") % 90 - 45  # days from the start of cover to the birthday
    anniversary = C("start").dt.offset_by(pl.format("-{}y", "age"))
    born = (anniversary + pl.duration(days=to_go)).dt.strftime(form)
    rows = ROWS.cast({"row": int})
    rows.select("start", "end", dob=born, claims="n").write_csv(tmp_path / "q.csv")
    sql = drafted(tmp_path, "q.csv")["derived"]["age"]
    quotes = run_stages(Book.load(tmp_path))["quotes"].table
    expected = rows.select(C("age") - (to_go > 0)).to_series().to_list()
    assert quotes.select(pl.sql_expr(sql)).to_series().to_list() == expected
    tariff = rated_on(sql.replace('"start"', "d").replace('"dob"', "e"))
    risks = operand_rows()
    assert_same_prices(in_duckdb(to_sql(tariff, "run")[0], risks).sort("id"), tariff.score(risks))


def test_a_claim_s_reserve_is_added_to_what_was_paid(tmp_path):
    ROWS.select("age", policy_id="row", exposure=YEARS).write_csv(tmp_path / "q.csv")
    share = C("claim") % 3 / 2  # some have nothing paid, and some nothing reserved
    parts = {"paid": C("cost") * share, "outstanding": C("cost") * (1 - share)}
    parts = {name: part.replace(0, None) for name, part in parts.items()}
    CLAIMS.select(policy_id="row", **parts).write_csv(tmp_path / "c.csv")
    assert drafted(tmp_path, "q.csv", "c.csv")["claims"]["reserve"] == "outstanding"
    assert_runs_on_every_claim(tmp_path)


def test_exposure_and_counts_are_known_by_their_proportion(tmp_path):
    rng = np.random.default_rng(0)
    part, score = rng.random((2, 8000))
    rows = pl.DataFrame({"a": score, "b": part, "c": rng.poisson(0.3, 8000)})
    rows = rows.with_columns(d=rng.poisson(0.3 * part))
    rows.rename({"d": "claims"}).write_csv(tmp_path / "q.csv")
    assert drafted(tmp_path, "q.csv")["quotes"]["exposure"] == "b"
    rows.rename({"b": "exposure"}).write_csv(tmp_path / "q.csv")
    assert drafted(tmp_path, "q.csv")["quotes"]["claim_count"] == "d"


@pytest.mark.parametrize("words", [("Yes", "No"), (True, False)])
def test_a_flag_in_words_counts_one_claim(words, tmp_path):
    flag = pl.when(C("n") > 0).then(pl.lit(words[0])).otherwise(pl.lit(words[1]))
    ROWS.select("age", clm_flag=flag, clm_amt="cost").write_parquet(tmp_path / "q.parquet")
    drafted(tmp_path, "q.parquet")
    experience = run_stages(Book.load(tmp_path))["experience"].table
    assert experience["claim_count"].sum() == (ROWS["n"] > 0).sum()


def test_a_number_in_bands_is_in_doubt_beside_the_number(tmp_path):
    size = (C("value") // 10_000).clip(0, 3).replace_strict(dict(enumerate("BADC")))
    ROWS.select("area", "value", size=size, claims="n").write_csv(tmp_path / "q.csv")
    drafted(tmp_path, "q.csv")
    text = (tmp_path / "book.toml").read_text()
    doubts = [line for line in text.splitlines() if "# doubt" in line]
    assert len(doubts) == 1
    assert doubts[0].startswith('size = "categorical"  # doubt: it is value in bands')


def test_single_values_among_bands_are_put_in_order(tmp_path):
    labels = [*"012345", "6-9", "10+"]
    bands = (C("row") % 8).replace_strict(dict(enumerate(labels)))
    ROWS.select(car_age=bands, claims="n").write_csv(tmp_path / "q.csv")
    assert drafted(tmp_path, "q.csv")["factors"]["car_age"]["levels"] == labels


def test_a_database_and_a_partitioned_folder_are_drafted(tmp_path):
    rows = ROWS.select("year", "age", policy_id="row", exposure=YEARS)
    claims = CLAIMS.select(policy_id="row", paid="cost")
    write_sqlite(tmp_path / "q.db", policies=rows, losses=claims)
    queries = {"query": "SELECT * FROM policies", "claims_query": "SELECT * FROM losses"}
    assert drafted(tmp_path, "q.db", **queries)["claims"]["path"] == "q.db"
    assert_runs_on_every_claim(tmp_path)
    for (year,), part in rows.partition_by("year", as_dict=True, include_key=False).items():
        (folder := tmp_path / f"lake/year={year}").mkdir(parents=True)
        part.write_parquet(folder / "part-0.parquet")
    claims.write_csv(tmp_path / "c.csv")
    assert list(drafted(tmp_path, "lake", "c.csv")["factors"]) == ["age", "year"]
    assert_runs_on_every_claim(tmp_path)


def test_what_no_value_settles_is_marked_as_a_doubt(tmp_path):
    rows = ROWS.select("age", date=pl.lit(date(2024, 3, 4)), claims="n")
    rows.write_csv(tmp_path / "q.csv", date_format="%d/%m/%Y")
    drafted(tmp_path, "q.csv")
    assert 'date_order = "dmy"  # doubt' in (tmp_path / "book.toml").read_text()


@pytest.mark.parametrize(
    "leak",
    [
        C("nFire") > 0,
        (C("n") > 0) ^ (C("row") % 20 == 0),
        pl.when(C("n") > 0).then(0).otherwise(C("row") % 4),
    ],
    ids=["a few claims", "most claims, with noise", "a bonus that a claim resets"],
)
def test_the_run_warns_of_a_factor_that_gives_claims_away(leak, tmp_path):
    rows = ROWS.select("age", "n", exposure=YEARS, late=leak).write_csv()
    quotes = {"exposure": "exposure", "claim_count": "n"}
    book = write_book(
        tmp_path, rows, quotes=quotes, factors={"age": "ordered", "late": "categorical"}
    )
    output = run_stages(book, hindsight)["hindsight"]
    assert output.table.drop_nulls()["factor"].to_list() == ["late"]
    assert not output.findings[0].passed


@pytest.mark.parametrize("seed", range(20))
def test_a_strong_but_honest_factor_draws_no_warning(seed):
    """Rates differ tenfold between its ends, whatever the size, the levels and the base rate."""
    rng = np.random.default_rng(seed)
    rows, levels = rng.choice([1000, 50_000]), rng.choice([2, 10, 300])
    codes, exposure = rng.integers(0, levels, rows), rng.uniform(0.05, 1, rows)
    rate = rng.choice([0.01, 0.05, 0.2]) * 10 ** (codes / (levels - 1))
    claimed = rng.poisson(rate * exposure) > 0
    assert gives_claims_away(codes, claimed, exposure) is None
    assert rules_claims_out(codes, claimed, exposure) is None
