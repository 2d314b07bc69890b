"""Design matrices, and the products that Newton's method needs of them: X b, X'v and X'WX.

A solver asks a `DesignMatrix` for some of its columns, and gets a `ColumnView` that computes those
products. It never sees how the columns are stored.

`base.py`               the two interfaces
`dense.py`              columns stored as numbers
`sparse.py`             factors stored as the codes of their levels
`sparse_columns.py`     the products of such a design's columns
`stored_columns.py`     what such a design stores for each row
`indicators.py`         sums and cross-tables over such codes
"""
