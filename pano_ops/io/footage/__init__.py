"""Video, sequences of stills and their stores."""
