"""Charts over time: how claims develop, how their cost moves, and how the tariff in force fares."""

from markupsafe import Markup

from insurance_assets.report.charts import observed_chart
from insurance_assets.report.results import Results
from insurance_assets.report.sections.factors import shared_width


def monitoring_charts(results: Results) -> list[Markup]:
    """Actual over expected by month, for each model."""
    charts = []
    for model in results.shown:
        months = [
            row
            | {"level": f"{row['month']:%b %Y}", "volume": row["expected"]}
            | {"observed": row["ratio"], "fitted": 1.0}
            for row in results.rows_of(model, "monitoring")
        ]
        if months:
            charts.append(observed_chart(months, model.title, shared_width(results), ordered=True))
    return charts
