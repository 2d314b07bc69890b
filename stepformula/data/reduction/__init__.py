"""Reducing rows to the small matrix F that least squares uses: F'F = Z'WZ for Z = [1 | X | y].

`reduce_rows` chooses the method and feeds it the rows; the linear algebra itself is in
`core/least_squares/reduction.py`. This is where a search on many rows spends its time, so the
design matrix is formed only a batch of rows at a time, unless it is wider than it is tall.
`counting` does not form the columns of factors at all.
"""
