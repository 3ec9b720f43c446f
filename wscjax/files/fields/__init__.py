"""Files of vector fields: tables of points, meshes with vectors, and NetCDF."""
