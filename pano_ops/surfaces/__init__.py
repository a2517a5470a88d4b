"""What output pixels stand for: map grids over terrain, screens round a camera, and ribbons of film."""
