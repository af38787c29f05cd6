import re
from html.parser import HTMLParser

import numpy as np
import pytest

import xcalib
from xcalib.data.synthetic import synthetic_climate
from xcalib.evaluation import report

REF, HIST, _ = synthetic_climate(shape=(2, 3), train_years=6, future_years=1)
MARKUP = r"<script>alert(1)</script> $\nosuch{$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_shows_markup_as_text_and_counts_fallbacks(tmp_path):
    ref, hist = (REF["tas"].copy(data=REF["tas"] + s).drop_attrs(deep=False).rename(MARKUP) for s in (0, 2))
    ref.attrs["units"] = hist.attrs["units"] = "m"
    ref[:, 0, 0] = np.nan
    fit, path = xcalib.Adjust().fit(ref=ref, hist=hist), tmp_path / "report.html"
    fit.apply(hist).calib.report(path, ref=ref, raw=hist, fit=fit, group="year", bootstrap=0)
    page = Page(path)
    assert MARKUP in page.text and "script" not in page.tags
    assert len(page.links) == 6 and all(link.startswith("data:") for link in page.links)
    assert re.search(r"no training data\s*1 of 6", page.text)
    assert re.search(r"Wasserstein distance \(m\)\s*2\s+\S+\s*better", page.text)
    with pytest.raises(xcalib.InputError, match="exists"):
        hist.calib.report(path, ref=ref)


def test_the_verdict_tells_better_from_worse_and_from_noise():
    rng, tas = np.random.default_rng(0), REF["tas"]
    raw = tas.copy(data=tas + 2)
    shuffled = tas.copy(
        data=tas.values[np.lexsort((rng.random(len(tas)), tas["time"].dt.month, tas["time"].dt.year))]
    )
    verdict = report.prepare(shuffled, ref=REF, raw=raw, group="year", bootstrap=10)().verdict
    outcomes = {line.row.key: line.outcome for line in verdict}
    assert (outcomes["wasserstein"], outcomes["autocorrelation_error_1"]) == ("better", "worse")
    swing = np.where(tas["time"].dt.year % 2, 1.0, -1.0)[:, None, None]
    after, raw = (tas.copy(data=tas + shift) for shift in (swing + 0.01, 0.02 + 0 * swing))
    verdict = report.prepare(after, ref=REF, raw=raw, group="year", bootstrap=10)().verdict
    assert {line.row.key: line.outcome for line in verdict}["mean_error"] == "unclear"


def test_before_and_after_cover_the_same_cells():
    tas = REF["tas"]
    raw = tas.copy(data=tas + np.array([9, 1, 1]))
    after = tas.where(tas["lon"] > tas["lon"][0])
    verdict = report.prepare(after, ref=REF, raw=raw, group="year", bootstrap=0)().verdict
    assert verdict[0].before == pytest.approx(1)
    with pytest.raises(xcalib.InputError, match="raw lacks times"):
        report.prepare(after, ref=REF, raw=raw[:500])


def test_plots_draw_the_scores_with_units_on_a_centred_scale():
    scores = HIST.isel(lat=slice(None, None, -1)).calib.evaluate(ref=REF, group="year")
    ax, bar = xcalib.plots.bias_maps(scores, "pr").axes
    mesh = ax.collections[0]
    np.testing.assert_array_equal(mesh.get_array(), scores["mean_error"].sel(variable="pr").sortby("lat"))
    assert mesh.norm(0) == 0.5 and bar.get_xlabel() == "pr: error of the mean (mm/day)"
    (ax,) = xcalib.plots.annual_cycle(scores, "tas").axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), scores["annual_cycle"].sel(variable="tas"))
    assert ax.get_ylabel() == "tas (°C)"
    with pytest.raises(xcalib.InputError, match="Choose from"):
        xcalib.plots.quantiles(scores, "huss")
