"""Reading and writing volumes: zarr, HDF5 and TIFF."""
