"""Ragged routes and their clocks."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calibrate
import jaxprice
from jaxprice import InputError
from jaxprice.sampling import Matcher, alternative_routes, similar_routes, similar_states


@pytest.mark.parametrize(
    ("critical", "significance", "match_length", "by_frequency"),
    [("t", 0.05, False, True), ("normal", 0.5, False, False), ("t", 0.05, True, True)],
)
def test_similar_states_follow_welchs_test(
    law_of, critical, significance, match_length, by_frequency
):
    law = law_of("population")
    matcher = Matcher.of(
        law,
        significance=significance,
        critical=critical,
        match_length=match_length,
        by_frequency=by_frequency,
    )
    count, mean, sd = (x[matcher.edge, matcher.bin] for x in law.statistics[:3])
    band = np.floor(10 * np.log(law.statistics.length[matcher.edge]))
    for state in (count.argmax(), count.argmin(), mean.argmax(), np.flatnonzero(count == 2)[0]):
        error = sd**2 / count
        both = error + error[state]
        freedom = both**2 / (
            error**2 / np.maximum(count - 1, 1) + error[state] ** 2 / max(count[state] - 1, 1)
        )
        bound = (
            stats.t.isf(significance / 2, freedom)
            if critical == "t"
            else stats.norm.isf(significance / 2)
        )
        weight = (np.abs(mean - mean[state]) <= bound * np.sqrt(both)) * (
            count if by_frequency else 1
        )
        weight = weight * (band == band[state]) if match_length else weight
        drawn = np.bincount(
            similar_states(jax.random.key(0), matcher, np.full(100_000, state)),
            minlength=len(count),
        )
        assert not drawn[weight == 0].any()
        if (weight > 0).sum() > 1:
            assert (
                stats.chisquare(drawn[weight > 0], 1e5 * weight[weight > 0] / weight.sum()).pvalue
                > 1e-4
            )


def test_a_hundred_thousand_states(law_of):
    random, law = np.random.default_rng(0), law_of("population")
    count, mean = random.geometric(0.4, (40_000, 3)), random.lognormal(2, 1, (40_000, 3))
    known = law.statistics._replace(
        count=count,
        log_mean=np.log(mean),
        log_sd=random.gamma(3, 0.15, mean.shape),
        length=mean[:, 0],
    )
    matcher = Matcher.of(replace(law, statistics=known), critical="normal", match_length=False)
    found = np.asarray(similar_states(jax.random.key(0), matcher, np.arange(120_000)))
    assert sum(x.nbytes for x in matcher) < 30e6
    assert (
        np.abs(matcher.mean[found] - matcher.mean)
        <= 1.9601 * np.sqrt(matcher.error[found] + matcher.error)
    ).all()


def test_similar_routes_keep_length_and_vary_their_count(city, law_of):
    law, trips = law_of("route"), city[city.trip_id < 200]
    routes = similar_routes(jax.random.key(0), law, trips, 20, count_sd=1.0)
    sizes = routes.groupby("trip_id").agg(source=("source_id", "first"), count=("edge_id", "size"))
    own = trips.groupby("trip_id").size()[sizes.source].to_numpy()
    extra = (sizes["count"] - own)[own > 5]
    assert extra.mean() == pytest.approx(-0.5, abs=0.06)  # the floor takes half an edge
    assert extra.var() == pytest.approx(1 + 1 / 12, abs=0.1)
    assert routes.length_m.mean() == pytest.approx(trips.length_m.mean(), rel=0.02)
    assert np.isfinite(jaxprice.price(routes, law).premium).all()


@pytest.fixture(scope="module")
def fork():
    """Three ways from a to z, driven 1, 6 and 3 times, and an island."""
    ways = [("a b z", 10, 1), ("a c z", 20, 6), ("a d e z", 30, 3), ("island", 5, 1)]
    routes = [(way.split(), seconds) for way, seconds, times in ways for _ in range(times)]
    rows = [
        (trip, edge, seconds + trip % 2)
        for trip, (way, seconds) in enumerate(routes)
        for edge in way
    ]
    table = pd.DataFrame(rows, columns=["trip_id", "edge_id", "duration_s"])
    return calibrate.fit(
        table.assign(entry_time="2024-04-02 12:00", length_m=100), "population"
    ).law


def test_alternative_routes_are_the_fastest_with_observed_weights(fork):
    routes = alternative_routes(fork, "a", "z", "2024-04-03 12:00").groupby("trip_id")
    assert list(routes.edge_id.agg(" ".join)) == ["a b z", "a c z", "a d e z"]
    assert_allclose(routes.route_weight.first(), [0.1, 0.6, 0.3])
    assert set(
        alternative_routes(fork, "a", "z", "2024-04-03 12:00", 2, weights="uniform").route_weight
    ) == {0.5}
    assert list(alternative_routes(fork, "a", "a", "2024-04-03 12:00").edge_id) == ["a"]


@pytest.mark.parametrize(
    ("destination", "message"),
    [("island", "no observed turns lead"), ("nowhere", "not in the model")],
)
def test_unreachable_destinations(fork, destination, message):
    with pytest.raises(InputError, match=message):
        alternative_routes(fork, "a", destination, "2024-04-03 12:00")
