from benchmarks.speed import levels
from insurance_assets.book import Book
from tests.support import computed


def test_the_rounds_settle_among_hundreds_of_thin_levels(tmp_path):
    """In this book one level's scoring step overshoots, so it swings for as long as it may."""
    added = dict.fromkeys(("model", "broker", "occupation", "district"), ("categorical", 150))
    levels.write(tmp_path, added, ["frequency"], policies=45_000)
    output = computed(Book.load(tmp_path), "frequency/dispersion")["frequency/dispersion"]
    assert [finding.passed for finding in output.findings] == [True]
    assert output.table["fitted"].n_unique() > 500
