"""Data only: camera presets and example jobs."""
