"""Judge a feed of finished trips day by day, so that a broken export teaches a model nothing."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from jaxprice.errors import warn
from jaxprice.learning import DAY_TICKS, DISTANCE, PLAIN, Finished
from jaxprice.tables import is_mostly_lost, refuse_if_mostly_lost

_SHOWN = 5
_FLATTEST, _LARGEST_SHIFT = 0.5, 0.7  # of the log distance: in its slope, and in its mean
_SURE = 6.0  # standard errors


class DailyTally:
    """How many of each day's trips, or of its fares, were read, and how many were set aside."""

    def __init__(self, what: str) -> None:
        self.what = what
        self.read, self.lost = Counter[int](), Counter[int]()  # by the day, since 1970
        self.rules = Counter[str]()

    def add(
        self,
        day: Int[np.ndarray, " trips"],
        kept: Bool[np.ndarray, " trips"],
        rules: Mapping[str, int],
    ) -> None:
        """Count some more records, with the rules that those not `kept` fell to."""
        for counter, own in ((self.read, day), (self.lost, day[~kept])):
            days, counts = np.unique(own, return_counts=True)
            counter.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))
        self.rules.update(rules)

    def lose(self, shares: Mapping[int, float], rule: str) -> None:
        """Set aside a share of what is left of some days."""
        for day, share in shares.items():
            if count := round(share * (self.read[day] - self.lost[day])):
                self.lost[day] += count
                self.rules[rule] += count

    @property
    def bad_days(self) -> list[int]:
        """Those on which so many were set aside that the rest cannot be trusted either."""
        return sorted(
            day for day, lost in self.lost.items() if is_mostly_lost(lost, self.read[day])
        )

    def report(self, name: str) -> None:
        """Refuse a feed that is mostly bad, and warn of any bad days in another."""
        days = self.bad_days
        self.lose(dict.fromkeys(days, 1.0), "on a day of mostly such")
        refuse_if_mostly_lost(name, self.what, self.read.total(), self.rules)
        if days:
            dates = ", ".join(str(np.datetime64(day, "D")) for day in days[:_SHOWN])
            more = f" and {len(days) - _SHOWN:,} more days" * (len(days) > _SHOWN)
            warn(
                f"{name}: the {self.what} of {dates}{more} were passed over, as most of them "
                "cannot be right"
            )


class DistanceCheck:
    """Finds the days whose distances driven do not follow their forecasts.

    With no plan beside it, a wrong distance looks like a detour. But on the wrong rows, in the
    wrong unit or implied by a placeholder fare, a whole day's are plainly off.
    """

    def __init__(self) -> None:
        self._sums = defaultdict[int, np.ndarray](lambda: np.zeros(6))

    def add(self, trips: Finished) -> None:
        """Some more trips, beside the law's forecasts."""
        trips = trips.take(np.asarray(trips.seen.distance) > 0)
        forecast = trips.forecasts[PLAIN].marginal(DISTANCE)
        x, error = np.log(forecast.mean), np.log(trips.seen.distance / forecast.mean)
        terms = np.ones_like(x), x, x**2, error, x * error, forecast.variance / forecast.mean**2
        days, day = np.unique(trips.tick // DAY_TICKS, return_inverse=True)
        for number, sums in zip(
            days, np.stack([np.bincount(day, x) for x in terms], 1), strict=True
        ):
            self._sums[int(number)] += sums

    @property
    def bad_days(self) -> list[int]:
        """Those on which the log error has a large mean, or a steep slope in the log forecast."""
        found = []
        for day, sums in self._sums.items():
            _, x, squared, error, crossed, variance = sums / sums[0]
            spread, noise = max(squared - x**2, 1e-12), np.sqrt(variance / sums[0])
            slope = (crossed - x * error) / spread
            is_flat = -slope > max(_FLATTEST, _SURE * noise / spread**0.5)
            is_shifted = abs(error) > max(_LARGEST_SHIFT, _SURE * noise)
            found += [day] * bool(is_flat or is_shifted)
        return found
