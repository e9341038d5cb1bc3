"""What `run` tells its user on the way."""

import re
import warnings
from dataclasses import replace

import numpy as np
import polars as pl

from insurance_assets import Store
from insurance_assets.pipeline.execute import compute
from insurance_assets.pipeline.stage import Output, Stage
from tests.support import write_book
from tests.toy import SMALL, command


def test_run_prints_how_the_files_were_read(tmp_path):
    text = "years;claims;area\n" + "0,5;1;A\n1,0;0;B\n" * 20 + "Total;20;\n"
    columns = {"exposure": "years", "claim_count": "claims"}
    write_book(tmp_path, text, quotes=columns, factors={"area": "categorical"})
    store = tmp_path / "store"
    result = command("run", tmp_path, "--until", "quotes", "--store", store)
    notes = Store(store).runs()[-1].manifest("quotes").notes
    assert notes
    assert [note for note in notes if f"note: {note}" not in result.stderr] == []


def test_a_librarys_warning_becomes_a_note_with_no_source_line():
    def careless(inputs):
        return Output(pl.DataFrame({"x": np.log([0.0])}))

    with warnings.catch_warnings(record=True) as escaped:
        warnings.simplefilter("always")
        output = compute(Stage("key", "", (), None, careless), None)
    assert escaped == []
    assert output.notes == [
        "A library warned while this was computed: divide by zero encountered in log."
    ]


def test_a_warning_that_steps_share_is_given_in_full_once(toy):
    def warn(output):
        return replace(output, findings=[SMALL.at_most(11, 10, "Large.")])

    toy.hooks |= {"model/fit": warn, "totals": warn}
    told = toy.cli("run", toy.path).stderr
    assert re.findall("warning, small: (.*)", told) == ["Large.", "as above."]
