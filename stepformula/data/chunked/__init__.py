"""Data that is read in chunks, from an iterator, a function or a Dask DataFrame.

The rows are never in memory together. They are read in *passes*: a pass turns each chunk into a
small summary, and merges the summaries into one for all rows. A summary holds the *reduction* of
its rows, a small matrix with the cross-products of [1 | X | y]. Least squares needs nothing more,
so one pass is usually enough. The pass is repeated, with new settings, when it turns out that a
chunk needed to know something about the others: the mean for ``center(x)``, say, or that a column
which it has as numbers is text elsewhere. A model that is fitted by iteration, such as a GLM, then
makes a further pass for each iteration.

The course of the passes:

- `build_sample.py`: the entry point, which repeats the pass until the rows are reduced.
- `settings.py`: what a chunk is told at the start of a pass.
- `read_chunk.py`: from one chunk to its summary.
- `summary.py` and `merging.py`: what a summary holds, and how two become one.
- `rereading.py`: the further passes of an iterative fit, which `core/chunked/` requests.

Where the chunks come from:

- `source.py`: the interface of a source of chunks.
- `stream_source.py` and `dask_source.py`: its two implementations.

What makes the result independent of where the chunks begin and end:

- `sketches.py`: transforms that are fitted to all rows.
- `column_types.py` and `categories.py`: types and categories that differ between chunks.
- `response_summary.py`: the classes and the range of a likelihood model's response.
- `row_independence.py` and `subsetting.py`: expressions and ``subset=`` must use each row alone.
- `checksum.py`: every pass must see the same rows.
"""
