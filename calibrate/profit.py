"""What some offers earned, as the figures that a decision needs."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxprice.errors import require
from jaxprice.risk import cvar, ratio, ratio_interval

if TYPE_CHECKING:
    import pandas as pd

_FEW_RIDES = 0.2  # of a usual day's. Such a day is a stray date, or a part of one
_FEWEST_DAYS = 5


@dataclass(frozen=True)
class Profit:
    """Offers on some rides, settled. Get one from `evaluate_offers` or `Backtest.profit`.

    Attributes:
        strike: each ride's cap. This and the other arrays are `[rides]`.
        fee: its fee, or NaN for no offer.
        fare: the fare that it came to.
        sold: 1 if it was sold, or else an estimate that is right on average.
        paid: likewise, its payout.
        claimed: the profit that a demand expected of it, if any did.
        times: its pickup, if that is known.
        quotes_knew: what was read of each ride to choose its offer, in words.
        steady: its profit without the noise of that estimate, if there is any.
        seed: for the bootstrap interval.
    """

    strike: np.ndarray
    fee: np.ndarray
    fare: np.ndarray
    sold: np.ndarray
    paid: np.ndarray
    claimed: np.ndarray | None
    times: np.ndarray | None
    quotes_knew: str
    steady: np.ndarray | None = None
    seed: int = 0

    @property
    def each(self) -> np.ndarray:
        """Each ride's fee less its payout."""
        return np.asarray(self.sold * np.nan_to_num(self.fee) - self.paid)

    def _figures(self, rows: np.ndarray) -> dict[str, float]:
        made, each = rows[~np.isnan(self.fee[rows])], self.each[rows]
        times = None if self.times is None else self.times[rows]
        low, high = ratio_interval(each, np.ones(len(rows)), self.seed, times, -np.inf)
        means = {
            f"mean_{x}": ratio(getattr(self, x)[made].sum(), len(made))
            for x in ("fare", "strike", "fee")
        }
        found = means | {
            "take_up": self.sold[rows].mean(),
            "loss_ratio": ratio(self.paid[made].sum(), (self.sold * self.fee)[made].sum()),
            "profit": each.mean(),
            "profit_low": low,
            "profit_high": high,
        }
        found |= {} if self.claimed is None else {"claimed_profit": self.claimed[rows].mean()}
        return {"trips": len(rows), "offers": len(made)} | {k: float(x) for k, x in found.items()}

    def summary(self) -> dict[str, float]:
        """The figures over all the rides.

        Returns:
            The `profit` for each ride, between `profit_low` and `profit_high`: a 95% interval that
            resamples days or weeks where there are any. Beside it are any `claimed_profit`, the
            `take_up`, the `loss_ratio` and the mean offer. From five days on, `usual_day` is a
            day's mean profit, and `bad_day` that of the worst 5% of days.
        """
        found = self._figures(np.arange(len(self.fee)))
        if self.times is not None and len(days := self.by_day()) >= _FEWEST_DAYS:
            found |= {"usual_day": float(days.profit.mean()), "bad_day": -cvar(-days.profit.values)}
        return found

    def by_day(self) -> "pd.DataFrame":
        """The profit of each day, but for any with under a fifth of the usual rides.

        Returns:
            Each `day` with its `trips` and `profit`. An estimate's correction is spread evenly.
        """
        import pandas as pd

        require(self.times is not None, "these rides have no times")
        assert self.times is not None
        each = self.each if self.steady is None else self.steady + (self.each - self.steady).mean()
        days, day, counts = np.unique(self.times.astype("M8[D]"), False, True, True)
        found = pd.DataFrame({"day": days, "trips": counts, "profit": np.bincount(day, each)})
        return found[counts >= _FEW_RIDES * np.median(counts[day])].reset_index(drop=True)

    def by_cap(self) -> "pd.DataFrame":
        """The figures for each quarter of the offers, from the lowest caps to the highest.

        Returns:
            A row for each, with the columns of `summary` but for those of days.
        """
        import pandas as pd

        made = np.flatnonzero(~np.isnan(self.fee))
        parts = np.array_split(made[np.argsort(self.strike[made], kind="stable")], 4)
        return pd.DataFrame([self._figures(x) for x in parts if len(x)])
