"""The entry point."""

import gc
import os
import signal
import sys

from jaxprice import cache
from jaxprice_cli.display import say

_OBJECTS_BETWEEN_COLLECTIONS = 400_000  # imports make nearly so many, and few are garbage


def main() -> None:
    """Run the command line as a process of its own."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that partial files are removed
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    folder = cache.usual_folder()
    if exposed := cache.exposed_part(folder):
        say(
            f"warning: other users can write to {exposed}, so the cache of programs is not used. "
            "Mend that with `chmod go-w`, or set JAXPRICE_CACHE to a folder of your own"
        )
    else:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / cache.JAX_FOLDER))
        cache.keep_in(folder)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that others share a GPU
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # which enlarge programs
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its idle threads keep a core busy
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if sys.argv[1:2] == ["backtest"]:
        from jaxprice_cli.memory import keep_freed_memory

        keep_freed_memory()
    from jaxprice_cli.app import app

    try:
        app(prog_name="jaxprice")
    finally:
        cache.trim()
        gc.freeze()  # or Python would search every object for cycles, only to exit


if __name__ == "__main__":
    main()
