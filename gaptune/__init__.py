"""Tuned, EM-verified microstrip filter layouts."""
