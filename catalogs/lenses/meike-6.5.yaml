# Meike 6.5 mm, as measured by Paul Bourke and tabulated in the R package hemispheR.
polynomial: [0.5165, 0.1106, 0.0617, -0.0601]
fov_deg: 190
