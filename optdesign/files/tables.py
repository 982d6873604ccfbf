"""The reader and the writer of tables, under the path by which the manual imports them."""

from optdesign.tables.reader import read_table
from optdesign.tables.writer import write_table

__all__ = ["read_table", "write_table"]
