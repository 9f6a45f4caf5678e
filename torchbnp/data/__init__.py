"""Reading tables, column types, downloaded data sets and simulators."""
