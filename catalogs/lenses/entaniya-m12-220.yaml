# Entaniya M12 220, as measured by Paul Bourke and tabulated in the R package hemispheR.
polynomial: [0.5449, -0.0491, 0.0513, -0.0166]
fov_deg: 220
