"""Reading a netCDF file once its declared size is known to be sane, and writing one.

A few kilobytes can declare terabytes, so the header is weighed before any array is loaded.
"""

import math
from pathlib import Path

import netCDF4
import xarray as xr

from jebm.data.files import MB, SizeError, reading, require_size

NETCDF_LIMIT = 2048 * MB
# A sparse or compressed file can declare far more than it holds. Real fields shrink by less than
# this factor, even masks, and small ones are let through whatever their factor.
_MOST_EXPANSION, _ALWAYS_ALLOWED = 500, 64 * MB
_CLASSIC, _CDF5, _HDF5 = (b"CDF\x01", b"CDF\x02"), b"CDF\x05", b"\x89HDF"
# What Python needs for a string or an array of variable length, before its content.
_OBJECT_BYTES = 128


def _signature(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(4)


def is_netcdf(file: Path) -> bool:
    return _signature(file) in (*_CLASSIC, _CDF5, _HDF5)


def _entries(shape: tuple[int, ...]) -> int:
    """An empty axis counts as one, since the other axes of an empty variable get indexes too."""
    return math.prod(max(length, 1) for length in shape)


def _decoded_bytes(variable: netCDF4.Variable) -> int:
    """The memory that the variable takes as float64, or that one of its chunks does."""
    chunk = variable.chunking()
    entries = max(_entries(variable.shape), math.prod(chunk) if isinstance(chunk, list) else 0)
    if isinstance(variable.datatype, netCDF4.VLType):
        return entries * (_OBJECT_BYTES + 4 * len(str(getattr(variable, "_FillValue", ""))))
    return entries * max(variable.dtype.itemsize, 8)


def _require_backing(file: Path, declared: int) -> None:
    size = file.stat().st_size
    if declared > (limit := _ALWAYS_ALLOWED + _MOST_EXPANSION * size):
        raise SizeError(
            f"{file} declares {declared // MB} MB of data in {size} bytes, over the limit of "
            f"{limit // MB} MB for a file of that size; if you trust it, store it uncompressed."
        )


def _check_header(file: Path, limit: int) -> None:
    """xarray loads coordinates and strings while it opens a file, so this must come first."""
    with netCDF4.Dataset(file) as dataset:
        variables = dataset.variables.values()
        declared = sum(map(_decoded_bytes, variables))
        _require_backing(file, declared)
        texts = [variable for variable in variables if variable.dtype is str]
        stored = sum(
            _entries(v.shape) * (_OBJECT_BYTES if v.dtype is str else v.dtype.itemsize)
            for v in variables
        )
        require_size(file, stored, limit)
        # NumPy pads every string to the length of the longest.
        padded = sum(
            4 * text.size * max(map(len, text[...].flat), default=0) for text in texts if text.ndim
        )
        _require_backing(file, declared + padded)
        require_size(file, stored + padded, limit)


def load_netcdf(file: Path, limit: int = NETCDF_LIMIT) -> xr.Dataset:
    """The whole file in memory, with its times left as numbers."""
    if not is_netcdf(file):
        raise ValueError(f"{file} is not a netCDF file.")
    require_size(file, file.stat().st_size, limit)
    signature = _signature(file)
    with reading(file):
        # The netCDF library reads the missing end of a truncated classic file as zeros. SciPy
        # does not, nor does the library when it reads from memory.
        if signature in _CLASSIC:
            opened = xr.open_dataset(
                file, engine="scipy", mmap=False, decode_times=False, decode_timedelta=False
            )
        else:
            _check_header(file, limit)
            source = file.read_bytes() if signature == _CDF5 else file
            opened = xr.open_dataset(
                source, engine="netcdf4", decode_times=False, decode_timedelta=False
            )
        with opened as dataset:
            _require_backing(file, sum(_entries(v.shape) for v in dataset.variables.values()))
            require_size(file, dataset.nbytes, limit)
            return dataset.load()


def _chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole rows, about a megabyte of them."""
    return (min(shape[0], max(1, MB // (8 * math.prod(shape[1:])))), *shape[1:])


def write_netcdf(dataset: xr.Dataset, file: Path) -> None:
    """Time is the record dimension, which stands before all others and along which tools join.

    Each array gets a checksum, so that a changed byte is an error and not another number.
    """
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if variable.ndim and variable.size and variable.dtype.kind == "f":
            variable.encoding |= {"fletcher32": True, "chunksizes": _chunk(variable.shape)}
        elif variable.dtype.kind in "UO":
            # CF takes a vector named after its axis for numbers. Characters make it a label.
            variable.encoding["dtype"] = "S1"
    dataset.to_netcdf(file, engine="netcdf4", unlimited_dims={"time"} & set(dataset.dims))
