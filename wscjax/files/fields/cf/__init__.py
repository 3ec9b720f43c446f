"""Vector fields in xarray's objects, by what the CF and UGRID conventions let a file state."""
