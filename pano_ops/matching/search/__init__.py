"""Finds a picture on a reference. `interface` is all that the stages know; the rest is one matcher."""
