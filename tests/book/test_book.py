import re

import pytest

from insurance_assets.book import Book
from insurance_assets.book.idle import idle_keys
from insurance_assets.errors import BookError
from tests.support import ROOT

LEAST = """name = "motor"
[quotes]
path = "quotes.csv"
claim_count = "n"
[factors]
region = "categorical"
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "book.toml").write_bytes(text.encode(encoding))
    return Book.load(tmp_path)


def quotes(lines):
    return LEAST.replace("[factors]", f"{lines}\n[factors]")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_book_saved_on_windows_is_the_same_book(tmp_path, encoding):
    assert load(tmp_path, LEAST.replace("\n", "\r\n"), encoding) == load(tmp_path, LEAST)


def test_responses_are_all_that_the_data_allows(tmp_path):
    assert load(tmp_path, LEAST).responses == ("frequency",)
    costed = quotes('claim_amount = "paid"')
    assert load(tmp_path, costed).responses == ("frequency", "severity", "pure_premium")
    assert load(tmp_path, costed + '[models]\nresponses = "severity"').responses == ("severity",)
    assert load(tmp_path, LEAST.replace("claim_count", "lapsed")).responses == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (quotes('exposur = "e"'), "quotes: unknown key 'exposur'. The nearest match is 'exposure'"),
        (LEAST + "[modls]", "unknown key 'modls'. The nearest match is 'models'"),
        (LEAST.replace('name = "motor"', ""), "name is required"),
        (LEAST.replace('"motor"', '"my book"'), "'my book' cannot start an asset key"),
        (LEAST.replace('"motor"', "“motor”"), "not valid TOML.*curly"),
        (LEAST.replace("quotes.csv", "C:\\data\\q.csv"), "Windows paths"),
        (LEAST.replace('claim_count = "n"', ""), "nothing to model"),
        (quotes('bound = "b"\nlapsed = "l"'), "bound or lapsed, not both"),
        (quotes('exposure = "n"'), "names 'n' twice"),
        (quotes('encoding = "ansi-ish"'), "not an encoding"),
        (quotes('separator = "tab"'), "one character"),
        (LEAST + '[claims]\npath = "c.csv"', "each need an id"),
        (LEAST + 'age = "banded"', "factors.age.kind: should be 'categorical', 'ordered',"),
        (LEAST + 'N = "ordered"', "'N' is an outcome"),
        (LEAST + 'age = { kind = "ordered", edges = [30, 20] }', "edges must rise"),
        (LEAST + 'age = { kind = "linear", base = 30 }', "no base level"),
        (LEAST + "[models]\nholdout = 20", "models.holdout: should be less than 1; it is 20"),
        (LEAST + "[models]\nholdout_from = 2025-01-01", r"needs \[quotes\] date"),
        (LEAST + '[models]\nresponses = ["severity"]', "needs claim counts and amounts"),
        (LEAST + '[models]\ndispersion = ["regio"]', "not a factor.*'region'"),
        (LEAST + '[selection]\ninstruments = ["z"]', "needs to know who bought"),
        (quotes('bound = "b"') + '[selection]\nmethod = "control_function"', "needs instruments"),
        (quotes('bound = "b"') + '[selection]\ninstruments = "region"', "is a rating factor"),
        (LEAST + '[schedule]\ncron = "0 3 1"', "five fields"),
        (LEAST + '[schedule]\ncron = "0 25 1 * *"', "'25' as its hour"),
        (LEAST + '[schedule]\ncron = "0 3 31 2 *"', "never"),
        (LEAST + '[schedule]\ncron = "@daily"\ntimezone = "Europe/Londn"', "'Europe/London'"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_mistake_is_named(tmp_path, text, message):
    with pytest.raises(BookError, match=message):
        load(tmp_path, text)


def test_a_missing_book_points_to_init(tmp_path):
    with pytest.raises(BookError, match="insurance-assets init"):
        Book.load(tmp_path / "book.toml")


@pytest.mark.parametrize("path", sorted(ROOT.glob("data/**/*.toml")), ids=lambda path: path.stem)
def test_the_books_that_are_kept_load(path):
    assert Book.load(path).factors


def test_the_reference_has_every_key():
    documented = set(re.findall(r"`\[?(\w+)\]?`", (ROOT / "docs/book.md").read_text("utf-8")))
    schema = Book.model_json_schema()
    keys = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    assert keys - documented <= {"folder"}


@pytest.mark.parametrize(
    ("section", "setting", "gives_it_work"),
    [
        ("models", "tweedie_power = 1.5", 'claim_amount = "paid"'),
        ("selection", 'propensity = "probit"', 'bound = "sold"'),
        ("selection", "clip_quantile = 0.01", 'bound = "sold"'),
    ],
)
def test_a_key_with_nothing_to_act_on_is_named(tmp_path, section, setting, gives_it_work):
    [note] = idle_keys(load(tmp_path, f"{LEAST}[{section}]\n{setting}"))
    assert note.startswith(f"[{section}] {setting.split()[0]} is not used")
    assert idle_keys(load(tmp_path, f"{quotes(gives_it_work)}[{section}]\n{setting}")) == []


def test_a_share_beside_a_date_for_the_holdout_is_named(tmp_path):
    dated = quotes('date = "day"') + "[models]\nholdout_from = 2025-01-01\n"
    assert idle_keys(load(tmp_path, dated)) == []
    assert "holdout is not used" in idle_keys(load(tmp_path, dated + "holdout = 0.3"))[0]
