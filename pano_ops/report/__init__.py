"""The HTML report: plain values in, one page out. Reads no user files."""
