"""From pixels to measurements: the joints and borders of film, what calibrates a lens, and matches."""
