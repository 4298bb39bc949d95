"""A layout in its housing to a mesh, openEMS records, eigenmodes and S-parameters."""
