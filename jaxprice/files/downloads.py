"""Download public data sets to a cache."""

import hashlib
import http.client
import urllib.request
from pathlib import Path
from typing import NamedTuple

from jaxprice import cache
from jaxprice.errors import InputError, require
from jaxprice.files.atomic import atomic

_LARGEST_BYTES = 1 << 28


class Dataset(NamedTuple):
    """A public file."""

    filename: str
    url: str
    sha256: str
    credit: str


DATASETS = {
    "quebec": Dataset(
        "quebec_trips.rda",
        "https://raw.githubusercontent.com/melmasri/traveltimeCLT/"
        "763cf3a80806768b8a87b06aa135fb6e76f26616/data/trips.rda",
        "d5da3d039b9381d941aa208b7e91d008aaa22ca09c7384e512e5960f906fe1f3",
        "Mon Trajet (Brisk Synergies), 2014; map-matched by Elmasri et al., traveltimeCLT (GPL-3)",
    )
}


def download(dataset: Dataset) -> Path:
    """The path of a copy with the right hash, downloaded if the cache has none."""
    path = cache.usual_folder() / dataset.filename
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == dataset.sha256:
        return path
    try:
        with urllib.request.urlopen(dataset.url, timeout=30) as response:
            content = response.read(_LARGEST_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise InputError(
            f"could not download {dataset.url} ({getattr(error, 'reason', error)}). If you are "
            f"offline, get it elsewhere and save it as {path}. `jaxprice demo` needs no download."
        ) from None
    found = hashlib.sha256(content).hexdigest()
    require(found == dataset.sha256, f"{dataset.url} has SHA-256 {found}, not {dataset.sha256}")
    with atomic(path) as stream:
        stream.write(content)
    return path
