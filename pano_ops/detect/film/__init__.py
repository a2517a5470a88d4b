"""How scanned pieces join, and where the picture lies on them."""
