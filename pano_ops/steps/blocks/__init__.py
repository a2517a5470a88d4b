"""Several images adjusted together."""
