"""The limits that no verb has. Those of the verbs are a case of the contract."""

import os
from pathlib import Path

import pytest

import xcalib
from tests.contract.cases.sizes import REQUESTS, assert_refused, documented


def _large_file(over):
    Path("table.csv").touch()
    os.truncate("table.csv", (over - 1) * 2**30 + 1)  # sparse, so it takes no room
    xcalib.read_stations("table.csv")


def _long_record(over):
    dates = ("1700-01-01", "1700-01-02", "2200-01-01")
    rows = [f"S{i},{date},50,{i / 100},1" for i in range(6000) for date in dates]
    Path("table.csv").write_text("\n".join(["station,date,lat,lon,tas (degC)", *rows, ""]))
    xcalib.read_stations("table.csv")


OF_TABLES = {
    "Size of a file, in GiB": _large_file,
    "Values of the result: variables × dates × stations": _long_record,
}


def test_every_documented_limit_has_a_request():
    assert set(documented()) == {*REQUESTS, *OF_TABLES}


@pytest.mark.parametrize("limit", OF_TABLES)
def test_large_tables_are_refused(limit, folder):
    assert_refused(limit, OF_TABLES[limit])


def test_spqr_has_the_limits_of_specd():
    assert_refused("Hidden layers", lambda over: xcalib.SPQR(hidden=[2] * over))
    assert_refused("Units in a hidden layer", lambda over: xcalib.SPQR(hidden=[over]))
    assert_refused("`splines`", lambda over: xcalib.SPQR(splines=over))
