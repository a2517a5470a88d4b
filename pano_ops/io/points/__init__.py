"""Files of measured points, one module for each format."""
