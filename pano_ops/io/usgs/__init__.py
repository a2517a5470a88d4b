"""The USGS's deliveries and metadata."""
