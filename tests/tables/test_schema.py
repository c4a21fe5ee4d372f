"""A model remembers how its trips were read, and refuses requests that are no rides."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from made_up import taxis
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import InputError, ReadOptions
from jaxprice.kernel import log

pytestmark = pytest.mark.filterwarnings("ignore::jaxprice.DataWarning")
RIDE = {
    "start_time": ["2024-05-14 09:00"],
    "distance_m": [4000.0],
    "origin": [1],
    "destination": [2],
}


def exported(trips):
    """With its own headers, miles, the day first, and the city's clock labelled UTC."""
    return pd.DataFrame(
        {
            "When": trips.start_time.dt.strftime("%d/%m/%Y %H:%M:%S UTC"),
            "Length": trips.distance_m / 1609.344,
            "From": trips.origin,
            "To": trips.destination,
            "Took": trips.duration_s / 60,
        }
    )


@pytest.mark.slow
def test_later_commands_need_none_of_the_flags_of_the_fit(cli, taxi_trips):
    exported(taxi_trips).to_csv("past.csv", index=False)
    columns = {"start_time": "When", "distance_m": "Length", "duration_s": "Took"}
    columns |= {"origin": "From", "destination": "To"}
    flags = [f"--column={name}={header}" for name, header in columns.items()]
    flags += ["--unit=distance_m=mi", "--unit=duration_s=min", "--wall-clock"]
    cli("fit", "past.csv", "-o", "model", "--timezone", "Asia/Tokyo", "--no-refine", *flags)

    new = taxis(50, 1, first=pd.Timestamp("2024-05-06"))  # whose dates show no order
    exported(new).to_csv("new.csv", index=False)
    cli("update", "model", "new.csv", "-o", "updated")
    cli("price", "new.csv", "-m", "updated", "-o", "quotes.parquet")
    expected = jaxprice.price(new, jaxprice.update(jaxprice.load_model("model"), new))
    assert_frame_equal(pd.read_parquet("quotes.parquet"), expected, rtol=1e-6)


@pytest.mark.parametrize("end", ["origin", "destination"])
def test_a_table_without_the_zones_is_refused(live_law, end):
    ride = pd.DataFrame(RIDE).drop(columns=end)
    with pytest.raises(InputError, match=f"no {end} column, which the model learned from"):
        jaxprice.price(ride, live_law)
    assert len(jaxprice.price(ride, live_law, options=ReadOptions(columns={end: ""}))) == 1


def test_zones_of_another_city_are_refused(live_law):
    trips = taxis(200, 1, first=pd.Timestamp("2024-05-14")).eval("origin = origin + 100")
    with pytest.raises(InputError, match="another city"):
        jaxprice.price(trips.assign(destination=trips.origin), live_law)


@pytest.mark.parametrize(
    "time", [pd.Timestamp("2024-05-14 09:00", tz="Asia/Tokyo"), "2024-05-14T09:00Z", 1_715_677_200]
)
def test_a_model_with_no_time_zone_refuses_instants(live_law, time):
    with pytest.raises(InputError, match="time zone is not known"):
        jaxprice.price(pd.DataFrame(RIDE).assign(start_time=time), live_law)


@pytest.mark.parametrize(
    ("metres", "cause"), [(0, "no ride"), (4.2, "no ride"), (4e5, "far longer")]
)
@pytest.mark.parametrize(
    "command", [jaxprice.price, jaxprice.risk, jaxprice.sensitivity, calibrate.backtest]
)
def test_an_impossible_request_is_a_faulty_row(live_law, command, metres, cause):
    ride = pd.DataFrame(RIDE).assign(distance_m=metres, duration_s=600)
    with pytest.raises(InputError, match=f"row 1, column 'distance_m'.*{cause}"):
        command(ride, live_law)


def test_so_is_an_impossible_route_or_forecast(law_of, city):
    route = city[city.trip_id == 0]
    for metres, cause in [(0, "add up to nothing"), (1e7, "far longer")]:
        with pytest.raises(InputError, match=f"length_m.*{cause}"):
            jaxprice.price(route.assign(length_m=metres), law_of("route"))
    with pytest.raises(InputError, match="speed outside"):
        jaxprice.price({"mean_s": [600], "sd_s": [60], "distance_m": [1.5e8]})


@pytest.mark.slow
def test_a_backtest_settles_the_rides_that_price_sells(live_law, shocked):
    sold = shocked[shocked.start_time >= "2024-05-13 02:00"][:1500].reset_index(drop=True)
    sold.loc[10:19, "duration_s"], sold.loc[20:24, "duration_s"] = 20_000, np.nan
    sold.loc[30:32, "distance_m"], rejected = 0, []
    result = calibrate.backtest(sold, live_law, live=True, on_reject=rejected.append)
    assert (sum(map(len, rejected)), result.set_aside) == (3, {"no duration": 5})

    quotes = jaxprice.price(sold, live_law, history=sold, on_reject=rejected.append)
    both = quotes.merge(sold.dropna()[["trip_id", "duration_s"]])
    paid = (0.31 / 60 * (both.duration_s - both.mean_s)).clip(0)
    assert result.summary().loss_ratio[0] == pytest.approx(paid.sum() / both.premium.sum())
    odd = result.by_outcome().query("outcome == 'odd'").iloc[0]
    assert (odd.trips, odd.payout) == (10, pytest.approx(paid[both.duration_s == 20_000].sum()))


def test_the_risk_of_a_book_needs_traffic_and_names_both_cvars(live_law, shocked):
    book = shocked[shocked.start_time.dt.date == pd.Timestamp("2024-05-14").date()]
    with pytest.raises(InputError, match="no traffic"):
        jaxprice.risk(book, replace(live_law, live=None))
    day = jaxprice.risk(book, live_law).iloc[0]
    assert 0 < day.book_cvar_95 == pytest.approx(day.cvar_95 - day.premium)


def test_nan_in_gives_nan_out(live_law, x64):
    special = np.array([np.nan, -1, 0, np.inf, 1])
    np.testing.assert_array_equal(jax.jit(log)(special), [np.nan, np.nan, -np.inf, np.inf, 0])
    batch = jaxprice.encode(taxis(4, 1, first=pd.Timestamp("2024-05-14")), live_law)
    leaves, tree = jax.tree.flatten(batch)
    for index, leaf in enumerate(leaves):
        if leaf.dtype.kind == "f":
            spoilt = [*leaves[:index], leaf * [1, np.nan, 1, 1], *leaves[index + 1 :]]
            premium = jaxprice.price_arrays(live_law, tree.unflatten(spoilt))["premium"]
            assert np.isnan(premium).tolist() == [False, True, False, False], index
