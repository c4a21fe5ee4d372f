import functools
import gc
import os
import pickle
from contextlib import nullcontext
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings
from jax.experimental.compilation_cache import compilation_cache
from made_up import taxis
from typer.testing import CliRunner

import calibrate
import jaxprice
from jaxprice import cache
from jaxprice.compute import programs
from jaxprice_cli import command
from jaxprice_cli.app import app

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def private_cache(pytestconfig, tmp_path_factory):
    """Most of a test's time goes on tracing and compiling.

    So tests keep their programs as the command does, for all workers, subprocesses and later runs.
    """
    kept = getattr(pytestconfig, "cache", None)
    folder = kept.mkdir("jaxprice") if kept else tmp_path_factory.mktemp("cache")
    os.environ["JAXPRICE_CACHE"] = str(folder)
    cache.keep_in(folder)
    command._last_programs_loading = nullcontext  # as this process has them loaded already
    compilation_cache.reset_cache()
    compilation_cache.set_cache_dir(str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    # As the command does. Both make tracing and lowering quicker.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(200_000)
    return folder


@pytest.fixture
def nothing_kept(private_cache):
    """Programs go through plain `jit`, as for a user in Python."""
    cache.keep_in(None)
    yield
    cache.keep_in(private_cache)


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """A loaded program takes many memory mappings, and XLA crashes at Linux's limit of 65,530."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 25_000:
        programs._programs.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict(x64, nothing_kept):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def shared():
    def find(name):
        path = Path(os.environ.get("JAXPRICE_DATA", Path(__file__).parents[2] / "shared")) / name
        if not path.exists():
            pytest.skip(f"{name} is absent; set JAXPRICE_DATA to the folder of shared material")
        return path

    return find


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Make something for all workers. The first to ask does the work, and the others read it."""
    own = tmp_path_factory.getbasetemp()
    folder = own if worker_id == "master" else own.parent

    def made(name, make):
        path = folder / f"{name}.pickle"
        with FileLock(f"{path}.lock"):
            if not path.exists():
                path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    return made


@pytest.fixture(scope="session")
def quebec(shared, once):
    path = shared("data/quebec_trips.rda")
    return once("quebec", lambda: jaxprice.read_trips(path))


@pytest.fixture(scope="session")
def city():
    return jaxprice.synthetic_trips(1000, size=12)


@pytest.fixture(scope="session")
def taxi_trips(city):
    """The city as a trip table, with rows of crossings for zones."""
    rows = city.assign(zone=city.edge_id // 48).groupby("trip_id", as_index=False)
    trips = rows.agg(
        start_time=("entry_time", "first"),
        distance_m=("length_m", "sum"),
        origin=("zone", "first"),
        destination=("zone", "last"),
        duration_s=("duration_s", "sum"),
    )
    return trips.assign(distance_m=trips.distance_m.clip(101))  # or two would be no rides


@pytest.fixture(scope="session")
def shocked():
    return taxis(63 * 380, 63, shocks=0.06)


@pytest.fixture(scope="session")
def live_law(shocked, once):
    """Fitted on the first six of nine weeks."""
    return once("live", lambda: calibrate.fit(shocked[shocked.start_time < "2024-05-13"]).law)


@pytest.fixture(scope="session")
def law_of(city, taxi_trips, once):
    @functools.cache
    def fitted(name):
        trips = taxi_trips if name == "distance" else city
        return once(name, lambda: calibrate.fit(trips, name).law)

    return fitted


@pytest.fixture(scope="session")
def model_of(law_of, tmp_path_factory):
    @functools.cache
    def saved(name):
        path = tmp_path_factory.mktemp("models") / name
        jaxprice.save_model(law_of(name), path)
        return path

    return saved


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command in a scratch folder, and insist on its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, stdin=None):
        result = CliRunner().invoke(app, list(map(str, arguments)), stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run
