"""A tariff with one of everything, and risks that sit on its edges."""

from datetime import date, timedelta

import numpy as np
import polars as pl
from scipy.special import log_ndtr

from insurance_assets.tariff import Tariff
from insurance_assets.tariff.parts import Conversion, Formula, Model, Peril
from insurance_assets.tariff.tables import (
    Axis,
    Curve,
    Factor,
    NewLevels,
    Rating,
    Site,
    Slope,
    Table,
)

ODD = 'trim "level"; --'
TRIMS = (
    "O'Brien",
    'say "hi"',
    "=1+1",
    "<b>&amp;</b>",
    "a\\b",
    "5]]%😀",
    "Île d'Yeu",
    "'); DROP --",
)
REGIONS = ("North", "South", "(missing)")
EDGES = (21.0, 25.5, 60.0)
POSTCODES = tuple(str(1000 + n) for n in range(12))
COVER = "has_theft = 1 AND (age >= 21 OR region = 'North')"


def table(name, *axes, seed, low=0.6, high=1.6, **others):
    size = np.prod([len(axis.labels) for axis in axes])
    values = tuple(np.random.default_rng(seed).uniform(low, high, size))
    return Table(name=name, axes=axes, values=values, **others)


def whole_tariff(*, neighbours=True, **premium):
    age = Axis(factor="age", labels=("<21", "21+", "25.5+", "60+", "(missing)"), edges=EDGES)
    young = Axis(factor="age", labels=("<30", "30+", "(missing)"), edges=(30,))
    region = Axis(factor="region", labels=REGIONS)
    trim = Axis(factor=ODD, labels=TRIMS)
    trims = Axis(factor=ODD, labels=("even", "odd"), places=(0, 1) * 4)
    vehicle = Axis(factor="vehicle_age", labels=("<3", "3+"), edges=(3,))
    postcode = Axis(factor="postcode", labels=POSTCODES)
    county = Axis(factor="county", labels=("A", "B"))
    sites = tuple(Site(x=n % 4, y=n // 4, value=1 + n / 10) for n in range(12))
    near = {"coordinates": ("x", "y"), "sites": sites, "neighbours": 6} if neighbours else {}
    new = NewLevels(mean=1.05, parent=table("county", county, seed=9), **near)
    value = Slope(factor="value", centre=1e4, unit=1, log=True, per_unit=1.3, missing=1.2)
    miles = Slope(factor="miles", centre=8000, unit=1000, log=False, per_unit=1.02, missing=1)

    def model(base, power, *tables, slopes=()):
        dispersion = Rating(base=1.4, tables=(table("region", region, seed=1),))
        mean = Rating(base=base, tables=tables, slopes=slopes)
        return Model(mean=mean, dispersion=dispersion, power=power)

    def peril(name, seed, covered=None):
        frequency = model(
            0.1,
            1,
            table("age", age, seed=seed),
            table(ODD, trim, seed=seed + 1),
            table("age × trim", young, trims, seed=seed + 2),
            table("postcode", postcode, seed=seed + 3, new_levels=new),
            slopes=(miles,),
        )
        severity = model(2000, 2, table("vehicle_age", vehicle, seed=seed + 4), slopes=(value,))
        theta = Rating(base=0.2, tables=(table("region", region, seed=seed, low=0, high=0.3),))
        models = {"frequency": frequency, "severity": severity}
        return Peril(name=name, covered=covered, models=models, buyers=theta)

    spare = Factor(kind="number", allows_missing=True, optional=True)
    points = Rating(
        base=-0.5,
        tables=(table("age × region", age, region, seed=5, low=-1, high=1),),
        slopes=(value.model_copy(update={"per_unit": -0.2, "missing": 0.1}),),
    )
    formula = {"basis": "buyers", "risk_loading": 0.02, "fixed_expense": 40, "minimum": 300}
    formula |= {"variable_expense": 0.15, "margin": 0.05, "max_change": 0.2, "current": "in_force"}
    return Tariff(
        book="everything",
        header=tuple(awkward_risks(1).columns),
        derived={"vehicle_age": "extract(year from sold) - built"},
        operands={
            "extract(year from sold) - built": {"sold": "date", "built": "number"},
            COVER: {"has_theft": "number", "age": "number", "region": "text"},
        },
        blanks=("", "N/A"),
        factors={
            "age": Factor(kind="number", missing=("99",), range=(16, 110), allows_missing=True),
            "region": Factor(
                kind="label",
                levels=REGIONS,
                spellings={"Nord": "North"},
                base="South",
                missing=("ZZ",),
                allows_missing=True,
            ),
            ODD: Factor(kind="label", levels=TRIMS, base=TRIMS[0]),
            "value": Factor(kind="number", allows_missing=True, positive=True),
            "miles": Factor(kind="number", base=8000),
            "vehicle_age": Factor(kind="number", base=0),
            "postcode": Factor(kind="label", levels=POSTCODES, open=True),
            "county": Factor(kind="label", levels=county.labels, open=True, optional=True),
            **dict.fromkeys(("x", "y", "in_force"), spare),
        },
        perils=(peril("damage", 10), peril("theft", 20, COVER)),
        conversion=Conversion(
            points=points,
            log_chances=Curve(start=-2, step=0.25, values=tuple(log_ndtr(np.arange(-8, 5) / 4))),
        ),
        premium=Formula(**formula | premium),
    )


def awkward_risks(rows, seed=0):
    rng = np.random.default_rng(seed)

    def among(*values):
        return [values[place] for place in rng.integers(0, len(values), rows)]

    def sometimes(values):
        return pl.Series(values).set(pl.Series(rng.random(rows) < 0.1), None)

    near_edges = [float(np.nextafter(edge, to)) for edge in (*EDGES, 30) for to in (0, edge, 200)]
    return pl.DataFrame(
        {
            "id": np.arange(rows),
            "age": among(*near_edges, 16.0, 15.0, 99.0, 110.0, 111.0, None),
            "region": among("North", " north ", "NORD", "South.", "zz", "N/A", "", None),
            ODD: among(*TRIMS, "ÎLE  D'YEU"),
            "value": sometimes(rng.lognormal(9, 1, rows)),
            "miles": rng.integers(0, 30, rows) * 1000,
            "sold": [date(2020, 1, 1) + timedelta(int(n)) for n in rng.integers(0, 999, rows)],
            "built": rng.integers(2015, 2021, rows),
            "postcode": sometimes(rng.integers(1000, 1016, rows)),
            "county": among("A", "b", "C", None, None),
            "x": sometimes(rng.integers(0, 8, rows) / 2),
            "y": rng.integers(0, 6, rows) / 2,
            "has_theft": among(1, 1, 0, None),
            "in_force": sometimes(rng.integers(0, 12, rows) * 100.0),
            "Premium": among("=SUM(A1)", "x"),
        },
        schema_overrides={"age": pl.Float64, "has_theft": pl.Int64},
    )
