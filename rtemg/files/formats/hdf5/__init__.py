"""Plain HDF5."""
