"""What moved between two runs, in words."""

import polars as pl


def describe(table: pl.DataFrame, mix: pl.DataFrame) -> list[str]:
    """A table of movements and the drift in the mix, as a few sentences, prices first."""

    def names(rows: pl.DataFrame) -> str:
        return ", ".join(rows["name"].unique(maintain_order=True))

    sentences = []
    if (prices := table.filter(pl.col("peril").is_null(), kind="price")).height:
        change = dict(prices.select("name", "after").rows())
        sentences.append(
            f"On the same quotes, the total {prices['response'][0]} changes by {change['total']}; "
            f"nine in ten change by between {change['5th percentile']} and "
            f"{change['95th percentile']}."
        )
    by_peril = table.filter(kind="price", name="total").drop_nulls("peril")
    if by_peril.height:
        each = ", ".join(f"{peril} {change}" for peril, change in by_peril["peril", "after"].rows())
        sentences.append(f"By peril: {each}.")
    factors = table.filter(kind="factor")
    for verb, rows in (
        ("Added to the book", factors.filter(before="not in the book")),
        ("Removed from the book", factors.filter(after="not in the book")),
        ("Entered a tariff", factors.filter(after="in the tariff")),
        ("Left a tariff", factors.filter(before="in the tariff")),
        ("Perils added or removed", table.filter(kind="peril")),
        ("Levels or base changed", table.filter(kind="level")),
    ):
        if rows.height:
            sentences.append(f"{verb}: {names(rows)}.")
    for what, kind in (("Relativities", "relativity"), ("Shapes", "shape")):
        if (rows := table.filter(kind=kind)).height:
            sentences.append(f"{what} moved beyond their earlier intervals for {names(rows)}.")
    if table.height and not {"relativity", "shape"} & set(table["kind"]) and prices.height:
        sentences.append("No relativity or shape moved beyond its earlier interval.")
    if "mix" in table["kind"]:
        shift = (pl.col("after") - pl.col("before")).abs()
        factor, _, level, before, after = mix.sort(shift, maintain_order=True).row(-1)
        sentences.append(
            f"The largest shift in the mix of business is {factor} = {level}, "
            f"from {before:.1%} to {after:.1%}."
        )
    return sentences
