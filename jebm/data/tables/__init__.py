"""Series in time, from text files, workbooks, pandas and xarray."""
