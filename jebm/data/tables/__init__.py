"""Series in time, from text files, workbooks, netCDF, pandas and xarray.

Providers and spreadsheets lay out the same record in many ways, so every reader takes four steps:

1. Source. `sources.open_table` makes a table of any source. In a text file or a workbook,
   `layout` finds the header and the data among the titles and footnotes, and `wide` turns a table
   with a column for each year into one for each of its runs.
2. Table. A `table.Table` holds named columns of cells, and knows nothing of what they measure.
3. Time. `timeline.timeline_of` finds the columns that date the rows, and each row's period.
4. Quantity. `temperature`, `forcing`, `flux`, `heat` and `ice` each choose their columns and
   check their sizes. `meaning` settles their unit, sign and extent, `errors` finds their errors,
   and `record` labels the result. `orbit` has a time scale of its own.

Where a step cannot tell what is meant, it raises a `ValueError` that says how to tell it. What
was understood goes with the result, in one line: its reading.
"""
