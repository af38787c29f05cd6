"""``calib.report``: one self-contained HTML page."""

import base64
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xcalib.data.locations import Location, PathLike, StorageOptions, locate
from xcalib.data.pairing import Variables
from xcalib.errors import InputError
from xcalib.evaluation import plots
from xcalib.evaluation.catalog import SCORES
from xcalib.evaluation.change import change_signal
from xcalib.evaluation.evaluate import as_dataset, score_raw, score_run
from xcalib.evaluation.places import Data
from xcalib.evaluation.scoring import Scoring
from xcalib.evaluation.settings import Settings
from xcalib.evaluation.verdict import Judgement, judge, tabulate_runs
from xcalib.methods.fitted import Fit
from xcalib.methods.options import make_method

_REPLICATES, _MOST_RESAMPLED_VALUES = 20, 10_000_000
_MAPPED = ("mean_error", "dry_share_error")


class Picture(NamedTuple):
    caption: str
    png: str  # in base 64


@dataclass(frozen=True)
class Findings:
    """All that the page shows, computed."""

    scoring: Scoring
    verdict: list[Judgement]
    after: xr.Dataset
    before: xr.Dataset | None
    flags: xr.DataArray | None

    def changes(self) -> list[tuple[str, float, float]]:
        """The mean change of each variable, before and after."""
        if "change" not in self.after:
            return []
        found = []
        for name in self.after["variable"].values:
            own = self.after.sel(variable=name)
            means = (float(own[key].mean()) if key in own else np.nan for key in ("raw_change", "change"))
            found.append((f"{name}: mean change ({own['change_units'].item()})", next(means), next(means)))
        return found


def write_report(
    obj: Data,
    path: PathLike,
    *,
    ref: Data,
    raw: Data | None = None,
    fit: Fit | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    **options: Any,
) -> None:
    """Judge `obj` against `ref`. `raw` is the run before correction, and `fit` gives the fallbacks."""
    page = locate(path, storage_options)
    require_free(page, overwrite)
    save(prepare(obj, ref=ref, raw=raw, fit=fit, **options)(), page)


def require_free(page: Location, overwrite: bool) -> None:
    """Only HTML is ever replaced, so a slip cannot destroy an input."""
    if not page.name.lower().endswith((".html", ".htm")):
        raise InputError(f"A report is a web page, so {page} cannot hold it. End the name in .html.")
    if page.children() and not page.is_file():
        raise InputError(f"{page} is a folder. Choose another path for the report.")
    if page.is_file() and not overwrite:
        raise InputError(f"{page} exists. Choose another path, or pass overwrite=True (--overwrite).")


def prepare(
    obj: Data,
    *,
    ref: Data,
    raw: Data | None = None,
    fit: Fit | None = None,
    variables: Variables = None,
    future: Data | None = None,
    raw_future: Data | None = None,
    bootstrap: int | None = None,
    **options: Any,
) -> Callable[[], Findings]:
    """Refuse what can be refused at once, and return the function that computes."""
    if fit is not None and not isinstance(fit, Fit):
        raise InputError(f"fit is a {type(fit).__name__}. Use .fit(...) or xcalib.load(path).")
    settings = make_method(Settings, {**options, "bootstrap": bootstrap or 0})
    scoring = score_run(obj, ref, variables, settings)
    if bootstrap is None and scoring.run.values.size <= _MOST_RESAMPLED_VALUES:
        scoring = score_run(obj, ref, variables, replace(settings, bootstrap=_REPLICATES))
    runs = [scoring]
    shown = [_shown(as_dataset(scoring, change_signal(scoring, raw, future, raw_future), average=False))]
    if raw is not None:
        runs.append(score_raw(raw, obj, ref, scoring))
        shown.append(_shown(as_dataset(runs[1], {}, average=False)))

    def compute() -> Findings:
        table, flags, after, *before = scoring.computed(
            tabulate_runs(runs), getattr(fit, "flags", None), *shown
        )
        return Findings(scoring, judge(runs, table), after, before[0] if before else None, flags)

    return compute


def _shown(scores: xr.Dataset) -> xr.Dataset:
    """Without the maps that the page has no use for, which on a large grid are most of the memory."""
    return scores.drop_vars(
        [n for n in scores if str(n).partition("_ci_")[0] in SCORES and n not in _MAPPED], errors="ignore"
    )


def save(findings: Findings, page: Location) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = _number
    template = environment.from_string((files(__package__) / "report.html.jinja").read_text("utf-8"))
    scoring, flags = findings.scoring, findings.flags
    html = template.render(
        verdict=findings.verdict,
        has_before=findings.before is not None,
        changes=findings.changes(),
        sections={name: list(_pictures(findings, name)) for name in scoring.coords["variable"]},
        settings=scoring.plan.settings,
        grid=scoring.run.grid if scoring.run.space.is_located else "one series",
        years=[(time.year[0], time.year[-1]) for time in scoring.plan.times],
        flag_counts=None if flags is None else _flag_counts(flags),
        flag_map=_flag_map(flags),
    )
    replace(page, url=page.url.rpartition("/")[0] or "/").make_folder()
    page.write(html.encode("utf-8", "replace"))


def _pictures(findings: Findings, name: str) -> Iterator[Picture]:
    scores, before, own = findings.after, findings.before, findings.after.sel(variable=name)
    has_space = "correlogram" in scores
    for score in _MAPPED:
        if has_space and score in own and own[score].notnull().any():
            caption = f"The {SCORES[score].title}: model minus observed. Grey cells have no data."
            yield _picture(caption, plots.bias_maps(scores, name, before=before, score=score))
    caption = "Quantiles from 0.001 to 0.999, averaged over cells. A perfect run lies on the black line."
    yield _picture(caption, plots.quantiles(scores, name, before=before))
    if scores.sizes.get("month", 0) > 1:
        yield _picture(
            "The annual cycle, averaged over cells.", plots.annual_cycle(scores, name, before=before)
        )
    if has_space:
        caption = "Correlation between cells against distance, of anomalies from each calendar month's mean."
        yield _picture(caption, plots.correlation_by_distance(scores, name, before=before))
        if "change" in scores:
            yield _picture("The change from the scored years to the future.", plots.change_maps(scores, name))


def _picture(caption: str, figure: Figure) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, bbox_inches="tight", metadata={"Software": None})
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode())


def _flag_counts(flags: xr.DataArray) -> list[tuple[str, str, int, int]]:
    kinds = list(zip(flags.attrs["flag_masks"], flags.attrs["flag_meanings"].split(), strict=True))
    return [
        (str(own["variable"].item()), meaning.replace("_", " "), count, own.size)
        for own in flags.transpose("variable", ...)
        for mask, meaning in kinds
        if (count := int(np.count_nonzero(own.values & int(mask))))
    ]


def _flag_map(flags: xr.DataArray | None) -> Picture | None:
    if flags is None or flags.ndim < 2 or not flags.any():
        return None
    return _picture("Where the fit skipped cells or fell back.", plots.fallbacks(flags))


def _number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return "–"
    return (
        np.format_float_positional(value, digits, fractional=False, trim="-")
        if 1e-4 <= abs(value) < 1e6
        else f"{value:.2g}"
    )
