"""What calibrates a lens or mirror: image circles, ring marks and board corners."""
