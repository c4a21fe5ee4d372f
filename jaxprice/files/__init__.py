"""File formats to raw sheets for `tables` to check, and tables back to files. No JAX."""

from jaxprice.files.atomic import atomic, exclusive
from jaxprice.files.columnar import parquet_header, read_parquet
from jaxprice.files.downloads import DATASETS, download
from jaxprice.files.overwriting import own_files, refuse_overwrite, replace_only
from jaxprice.files.paths import PathLike, files, local, with_partitions
from jaxprice.files.reader import (
    ANY_KIND,
    MODELLED,
    for_model,
    in_zone,
    load,
    prepare,
    read_rows,
    read_trips,
    with_fare,
    with_features,
    with_usual_fare,
)
from jaxprice.files.rejects import REJECTED, reject_writer
from jaxprice.files.sources import Source, frame_table, row_count
from jaxprice.files.writer import table_format, table_writer, write_table
