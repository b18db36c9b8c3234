"""A posterior as a netCDF file, a spreadsheet, or an object of another library."""
