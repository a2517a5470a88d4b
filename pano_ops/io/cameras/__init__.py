"""Camera files, one module for each format."""
