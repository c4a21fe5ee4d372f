"""A real scheduler and two worker processes, all on loopback."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import dask
import dask.dataframe as dd
import distributed
import pandas as pd
import pytest
import riders
from pandas.testing import assert_frame_equal

import calibrate
import jaxprice
from jaxprice import InputError
from jaxprice.cluster import price_dataframe
from jaxprice.cluster import workers as reaching
from jaxprice.cluster.workers import connect, finished

PARTS = 40
pytestmark = pytest.mark.slow


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and the workers' processes."""
    found = tmp_path_factory.mktemp("dask") / "scheduler.json"
    shared = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        found,
    ]
    with ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-m", "dask", *arguments, *shared], stderr=subprocess.DEVNULL
                )
            )
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        wait_for(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
        address = json.loads(found.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers


@pytest.fixture
def run(cli, tmp_path, city, model_of):
    """Price partitions that cut through trips, some of them smaller than a trip."""
    (tmp_path / "in").mkdir()
    cuts = [0, 1, 2, 3, *range(200, 200 * (PARTS - 3), 200), len(city)]
    for index in range(PARTS):
        city[cuts[index] : cuts[index + 1]].to_parquet(f"in/{index}.parquet")

    def price(address, *flags, code=0):
        result = cli(
            "price",
            "in",
            "-m",
            model_of("route"),
            "-o",
            "out",
            "--scheduler",
            address,
            "--json",
            *flags,
            code=code,
        )
        return result.stderr if code else json.loads(result.stdout)

    return price


def test_quotes_equal_one_process_and_a_rerun_resumes(cluster, run, city, law_of):
    address, law = cluster[0], law_of("route")
    assert run(address, "--greeks")["trips"] == 1000
    assert_frame_equal(
        pd.read_parquet("out"), jaxprice.price(city, law, greeks=True), check_exact=True
    )

    Path("out/part-000007.parquet").unlink()
    again = run(address, "--greeks")
    assert (again["resumed"], again["trips"]) == (PARTS - 1, 1000)
    assert run(address, "--zeta", 0.1)["resumed"] == 0
    assert_frame_equal(
        pd.read_parquet("out"), jaxprice.price(city, law, zeta=0.1), check_exact=True
    )

    pd.read_parquet("in/9.parquet").assign(length_m=-1.0).to_parquet("in/9.parquet")
    # Rows 1 and 2 end a trip from the partition before, so two tasks fail, in either order.
    for zeta in (0.1, 0.2, 0.3):
        assert "9.parquet, row 1, column 'length_m'" in run(address, "--zeta", zeta, code=2)
        assert not Path("out/_SUCCESS").exists()
    skipped = run(address, "--on-error", "skip")
    kept = city.trip_id.isin(pd.read_parquet("out").trip_id)
    assert_frame_equal(pd.read_parquet("out"), jaxprice.price(city[kept], law), check_exact=True)
    assert (
        skipped["rejected_rows"]
        == (~kept).sum()
        == sum(len(pd.read_csv(x)) for x in Path("out/_rejects").iterdir())
    )

    city[:5].to_parquet("in/99.parquet")
    assert "earlier partition" in run(address, code=2)


def test_the_first_failure_is_reported_even_if_it_comes_last(cluster):
    def fail(name, after):
        time.sleep(after)
        raise InputError(name)

    with connect(cluster[0]) as client, pytest.raises(InputError, match="first"):
        list(finished(client, [dask.delayed(fail)("first", 1), dask.delayed(fail)("second", 0)]))


def test_dask_dataframes(cluster, city, law_of):
    with distributed.Client(cluster[0]):
        quotes = price_dataframe(
            dd.from_pandas(city, npartitions=7), law_of("route"), zeta=0.1
        ).compute()
        assert_frame_equal(
            quotes.reset_index(drop=True),
            jaxprice.price(city, law_of("route"), zeta=0.1),
            check_exact=True,
        )
        with pytest.raises(InputError, match="earlier partition"):
            price_dataframe(
                dd.from_pandas(
                    city.sample(frac=1, random_state=0, ignore_index=True), npartitions=2
                ),
                law_of("route"),
            )


def test_a_worker_killed_mid_run_loses_no_trip(cluster, run, city, law_of):
    address, workers = cluster
    done_at_death = []

    def kill():
        wait_for(lambda: len(list(Path("out").glob("part-*"))) >= 5)
        workers[0].kill()
        done_at_death.append(len(list(Path("out").glob("part-*"))))

    killer = threading.Thread(target=kill)
    killer.start()
    summary = run(address)
    killer.join()
    assert done_at_death[0] < PARTS
    assert (summary["trips"], summary["rows_read"]) == (1000, len(city))
    assert_frame_equal(
        pd.read_parquet("out"), jaxprice.price(city, law_of("route")), check_exact=True
    )


def test_a_local_cluster(tmp_path):
    table = pd.DataFrame(
        {"trip_id": range(50), "mean_s": 600.0, "sd_s": range(50), "distance_m": 5e3}
    )
    table.to_parquet(tmp_path / "in.parquet")
    command = [
        sys.executable,
        "-m",
        "jaxprice_cli",
        "price",
        "in.parquet",
        "-o",
        "out",
        "--scheduler",
        "local",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200)
    assert_frame_equal(pd.read_parquet(tmp_path / "out"), jaxprice.price(table), check_exact=True)


@pytest.mark.slow
def test_a_cluster_replays_history_as_one_machine_does(cli, tmp_path, shocked, live_law):
    jaxprice.save_model(live_law, "model")
    (tmp_path / "trips").mkdir()
    for part, first in enumerate(range(14_000, len(shocked), 3000)):
        shocked[first : first + 3000].to_parquet(f"trips/{part}.parquet")
    cli("price", "trips", "-m", "model", "--history", "trips", "-o", "out", "--scheduler", "local")
    expected = jaxprice.price("trips", live_law, history="trips")
    assert_frame_equal(pd.read_parquet("out"), expected, check_exact=True)


def test_a_cluster_without_workers_says_so_and_gives_up(monkeypatch):
    monkeypatch.setenv("JAXPRICE_WORKER_WAIT", "0.2")
    with (
        distributed.LocalCluster(**reaching._LOCAL | {"n_workers": 0}) as empty,
        pytest.warns(jaxprice.DataWarning, match="no workers"),
        pytest.raises(InputError, match=r"no workers for 0\.2 s"),
        connect(empty.scheduler_address),
    ):
        pass


def test_workers_with_another_version_are_refused(cluster, monkeypatch):
    monkeypatch.setattr(reaching, "version", lambda name: "99")
    with pytest.raises(InputError, match="jaxprice is 99 here"), connect(cluster[0]):
        pass


def test_offers_under_a_limit_equal_one_process(cluster, cli):
    trips, demand = riders.rides(600), calibrate.stated_demand(0.3, -1.5, 0.2)
    jaxprice.save_demand(demand, "demand")
    Path("in").mkdir()
    for part in range(3):
        trips[200 * part :][:200].to_parquet(f"in/{part}.parquet", index=False)
    flags = [
        "-d",
        "demand",
        "-o",
        "out",
        "--tariff",
        "0,60,0",
        "--max-loss-ratio",
        "0.5",
        "--explore",
        "0.2",
        "--json",
    ]
    told = json.loads(cli("offer", "in", *flags, "--scheduler", cluster[0]).stdout)
    policy = {"tariff": jaxprice.Tariff(0, 60, 0), "max_loss_ratio": 0.5, "explore": 0.2}
    expected = jaxprice.offer(trips, demand, **policy)
    assert_frame_equal(pd.read_parquet("out"), expected)
    assert told["claimed_profit"] == pytest.approx(expected.expected_profit.mean())
