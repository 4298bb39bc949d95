"""Accuracy and speed, measured."""

Row = tuple[str, str, str, bool]  # what, measured, limit, met
