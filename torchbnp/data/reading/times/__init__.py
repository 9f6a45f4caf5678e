"""A table's time column: its dates, and the periods that they fall in."""
