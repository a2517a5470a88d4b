"""Prefect flows, the job file and the `pano` command."""
