"""Dimensions to copper, vias and ports, and from there to fabrication files."""
