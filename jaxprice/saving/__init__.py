"""A model as a file. `model_file` writes the newest format, and `migration` converts older ones."""

from jaxprice.saving.entries import from_entries, to_entries
from jaxprice.saving.model_file import BUILT_IN, load_model, read_model, save_model, write_model
