"""All that the tasks of an evaluation know besides the values."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from xcalib.data.calendars import TimeAxis
from xcalib.data.presets import Preset
from xcalib.evaluation.catalog import Entry
from xcalib.evaluation.periods import group_of, month_keys, winter_years
from xcalib.evaluation.settings import Settings

PROBABILITIES = np.array([0.001, 0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99, 0.999])
_WET_FROM = 1.0  # mm/day, as in the usual climate indices
_FEWEST_YEARS = 5  # with fewer, the bootstrap's blocks are months


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    presets: tuple[Preset, ...]
    times: tuple[TimeAxis, TimeAxis]  # of ref and of the run
    distances: np.ndarray  # the upper edges of the bins, in km; none for a single place
    has_intervals: bool

    @property
    def groups(self) -> np.ndarray:
        return np.unique(group_of(self.times[0], self.settings.group))

    @property
    def months(self) -> np.ndarray:
        return np.unique(group_of(self.times[0], "month"))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.presets)), 2))

    @property
    def heat_and_rain(self) -> tuple[int, int] | None:
        index = {preset.name: i for i, preset in enumerate(self.presets)}
        heat = index.get("tasmax", index.get("tas"))
        return None if heat is None or "pr" not in index else (heat, index["pr"])

    @property
    def wet_above(self) -> float:
        """Just under the threshold, so that exactly 1 mm is wet in any unit, and 0 never is."""
        given = self.settings.wet_threshold
        return (_WET_FROM if given is None else given) * (1 - 1e-5)

    @property
    def features(self) -> set[str]:
        present = {
            "": True,
            "rain": any(preset.intermittent for preset in self.presets),
            "pairs": bool(self.pairs),
            "heat and rain": self.heat_and_rain is not None,
            "months": not self.times[0].frequency.endswith("year"),
            "dates": self.settings.paired,
            "intervals": self.settings.paired and self.has_intervals,
            "space": bool(self.distances.size),
        }
        return {name for name, is_present in present.items() if is_present}

    def applicable(self, table: Mapping[str, Entry]) -> list[str]:
        features = self.features
        return [name for name, entry in table.items() if entry.needs in features]

    def blocks(self) -> list[np.ndarray]:
        """For ref and the run, the block that each step is resampled with."""
        years = [winter_years(time) for time in self.times]
        if min(len(np.unique(year)) for year in years) >= _FEWEST_YEARS:
            return years
        return [month_keys(time, "shared") for time in self.times]

    def block_counts(self) -> np.ndarray:
        """For each group, the blocks of the side that has fewer."""
        sides = list(zip(self.blocks(), (group_of(t, self.settings.group) for t in self.times), strict=True))
        return np.array([min(len(np.unique(block[of == g])) for block, of in sides) for g in self.groups])
