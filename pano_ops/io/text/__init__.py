"""Text, tables and markup as people save them."""
