"""From a table to the rows, series and designs that models take."""
