"""The jobs that join layout, solver and circuit theory."""
