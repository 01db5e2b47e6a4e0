"""Results in NetCDF files, and in stores of many such files."""
