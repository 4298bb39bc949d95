"""Coupling matrices: zeros, synthesis, response and extraction. No geometry and no solver."""
