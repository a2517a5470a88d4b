"""Jobs over whole archives: work that is keyed by its inputs, spread over workers, and never lost."""
