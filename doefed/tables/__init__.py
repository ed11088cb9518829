"""Reading tables as people and spreadsheets save them, and writing tables that spreadsheets open safely."""

from doefed.tables.cells import plain_cell, text_cell, write_table
from doefed.tables.table import Table, read_table

__all__ = ["Table", "plain_cell", "read_table", "text_cell", "write_table"]
