"""From pixels to measurements: image circles, ring marks and board corners."""
