"""Judge a feed of finished trips day by day, so that a broken export teaches a model nothing."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from jaxprice.errors import warn
from jaxprice.tables import is_mostly_lost, refuse_if_mostly_lost

_SHOWN = 5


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
