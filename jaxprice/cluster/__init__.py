"""Price on a Dask cluster: a Dask DataFrame, or partitioned Parquet."""

from importlib.util import find_spec

from jaxprice.errors import require

require(find_spec("distributed"), 'clusters need the dask extra: pip install ".[dask]"')

from jaxprice.cluster.files import RunSettings, price_partitions
from jaxprice.cluster.folder import REJECTS
from jaxprice.cluster.frames import price_dataframe

__all__ = ["price_dataframe"]
