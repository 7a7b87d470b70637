"""netCDF files, their CF conventions, and fields on a grid."""
