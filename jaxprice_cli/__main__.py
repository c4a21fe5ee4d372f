"""The entry point."""

import gc
import os
import signal
import sys

import platformdirs

from jaxprice_cli.app import app


def main() -> None:
    """Run the command line as a process of its own."""
    # Importing JAX makes a million objects and little garbage; collecting would add half again.
    gc.set_threshold(1_000_000)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that partial files are removed
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    cache = os.environ.get("JAXPRICE_CACHE") or platformdirs.user_cache_dir("jaxprice")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{cache}/compiled")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    try:
        app(prog_name="jaxprice")
    except SystemExit as stop:
        if stop.code or "distributed" in sys.modules:
            raise
        # All files are closed, and taking JAX apart object by object would only add a wait.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(0)


if __name__ == "__main__":
    main()
