"""The entry point."""

import os
import signal
import sys

import platformdirs

from jaxprice import cache
from jaxprice_cli.app import app


def main() -> None:
    """Run the command line as a process of its own."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that partial files are removed
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    folder = os.environ.get("JAXPRICE_CACHE") or platformdirs.user_cache_dir("jaxprice")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{folder}/{cache.JAX_FOLDER}")
    cache.keep_in(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    app(prog_name="jaxprice")


if __name__ == "__main__":
    main()
