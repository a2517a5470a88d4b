"""Coordinate systems, height datums and the Cartesian frames that cameras live in."""
