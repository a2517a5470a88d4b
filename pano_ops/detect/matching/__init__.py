"""The same ground in two pictures."""
