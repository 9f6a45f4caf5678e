"""The types of column. Each file is named after its type, and holds its subclass of `Column`.

To add one, add its file. A numeric type that is normal on some scale of its own, as a log-normal one is, subclasses
`NumericColumn` and gives that scale. tests/data/test_column_types.py adds such a type.
"""
