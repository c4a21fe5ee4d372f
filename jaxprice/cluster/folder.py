"""The folder that a cluster fills with one file for each partition, and can resume.

Workers write only to a hidden folder of their own run, and the client moves their files into
place. Dask cannot stop a task that has begun, so one from a failed run may end during the next.
"""

import json
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from jaxprice.errors import require
from jaxprice.files import atomic

REJECTS = "_rejects"
_MANIFEST, _LEDGER, _FINISHED = "_jaxprice.json", "_done", "_SUCCESS"


def quotes_file(folder: Path, part: int) -> Path:
    """Where a partition's quotes go."""
    return folder / f"part-{part:06d}.parquet"


def rejects_file(folder: Path, part: int) -> Path:
    """Where a partition's rejected rows go."""
    return folder / REJECTS / f"part-{part:06d}.csv"


class Folder:
    """One run's hold on its output. Taking it clears the results of any different run."""

    def __init__(self, path: Path, identity: Mapping[str, object]) -> None:
        self.path, self.staging = path, path / f".run-{secrets.token_hex(4)}"
        require(
            path.is_dir() or not path.exists(),
            f"{path} must be a folder, for one file per partition",
        )
        manifest, text = path / _MANIFEST, json.dumps(identity, indent=1)
        ours = manifest.exists()
        require(
            ours or not any(path.glob("[!.]*")), f"{path} holds other files; choose an empty folder"
        )
        (path / _FINISHED).unlink(missing_ok=True)
        if ours and manifest.read_text() == text:
            return
        for pattern in (f"{_LEDGER}/part-*", f"{REJECTS}/*.csv", "part-*.parquet"):
            for stale in path.glob(pattern):
                stale.unlink()
        with atomic(manifest) as stream:
            stream.write(text.encode())

    def _entry(self, part: int) -> Path:
        return self.path / _LEDGER / f"part-{part:06d}.json"

    def done(self, part: int) -> dict[str, float] | None:
        """A partition's totals, if an identical run has published it."""
        whole = self._entry(part).exists() and quotes_file(self.path, part).exists()
        return json.loads(self._entry(part).read_text()) if whole else None

    def publish(self, part: int, totals: dict[str, float]) -> None:
        """Move a partition's files into place. Its entry in the ledger comes last."""
        quotes_file(self.staging, part).replace(quotes_file(self.path, part))
        if rejects_file(self.staging, part).exists():
            (self.path / REJECTS).mkdir(exist_ok=True)
            rejects_file(self.staging, part).replace(rejects_file(self.path, part))
        with atomic(self._entry(part)) as stream:
            stream.write(json.dumps(totals).encode())

    def finish(self) -> None:
        """Mark the folder complete, and remove what failed runs and lost workers left."""
        for staging in self.path.glob(".run-*"):
            shutil.rmtree(staging, ignore_errors=True)
        (self.path / _FINISHED).touch()
