"""File formats to raw sheets for `tables` to check, and tables back to files. No JAX."""

from jaxprice.files.atomic import PathLike, atomic, refuse_overwrite
from jaxprice.files.downloads import DATASETS, download
from jaxprice.files.reader import ANY_KIND, MODELLED, in_zone, load, prepare, read_rows, read_trips
from jaxprice.files.rejects import REJECTED, reject_writer
from jaxprice.files.sources import BATCH_ROWS, Source, files, frame_table, row_count
from jaxprice.files.writer import table_format, table_writer, write_table
