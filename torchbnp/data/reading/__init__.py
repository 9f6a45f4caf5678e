"""From files and DataFrames to a `Table` of cells.

`reader.read_table` takes a file through three stages: `formats` turns its bytes into a grid, `layout` finds the table
in that grid, and `cells` and `times` turn a column into values when a model asks for it.
"""
