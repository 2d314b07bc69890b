"""Reading the user's data, from any source, into one `Sample` on which every model is fitted.

A `Sample` (`sample.py`) has a design, which says how the formula's terms are coded as columns X,
and a *reduction*: a small matrix F with the same cross-products as the weighted [1 | X | y].
Least squares needs nothing more. Each kind of source has a folder, and gets there in its own way:

`memory/`: a table in memory
    The table is converted to pandas, and the formula's variables are evaluated into `Rows`. These
    are reduced, and also kept, for likelihood models, residuals and resampling. Start at
    `memory/source.py`.
`chunked/`: an iterator or function that gives chunks, or a Dask DataFrame
    Each chunk is read like a table in memory, and the chunks' reductions are merged. The rows are
    not kept, so a likelihood model reads the chunks again as it iterates. Start at
    `chunked/build_sample.py`.
`moments/`: means and covariances
    There are no rows. The reduction is a square root of the covariance matrix, with the means
    beside it. Start at `moments/source.py`.
`imputations/`: the completed tables of a multiple imputation
    Each is read like a table in memory, into a sample of its own. All share one design. Start at
    `imputations/source.py`.

The other modules do not depend on the source:

`rows.py`              evaluated rows, and the columns of the design made from them
`sparse_design.py`     a design matrix that keeps its factors as codes
`response.py`          the left-hand side of the formula, as a kind of model reads it
`class_counts.py`      a response of counts by class, cbind(a, b, c)
`groupings.py`         the groups of random terms, and the clusters that resamples move whole
`random_steps.py`      the random terms that `reduce_random` dropped from a sample
`reduction/`           from rows to their reduction
`checks/`              mistakes in a table, such as a row of totals
`spanned_margins.py`   margins of an interaction that other terms already span
`records.py`           a sample as it is stored in a pickle

Adding a source of data
-----------------------
- For another kind of table in memory, add its conversion to pandas in `memory/to_pandas.py`.
- For rows that come in parts, write a class with the protocol in `chunked/source.py`.
- For data that is already a summary, write a function that returns a `Sample`, as in
  `moments/source.py`.

The last two must also be recognised in `search/build_problem.py`, which picks the source.
"""
