"""Static STAC catalogues, read and written."""
