"""What output pixels stand for: map grids and the terrain under them."""
