"""All that is read from or written to a file.

- `tables` reads series of observations and forcing, and `netcdf` reads fields and CF's attributes.
- `embedded` gives the records that come with jebm.
- `runs` and `reports` store runs and fits, with their models as the plain JSON of `serialize`.
- `files` writes atomically, and limits the sizes that a file may ask for.
"""
