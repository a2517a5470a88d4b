# Laowa 4 mm, as measured by Paul Bourke and tabulated in the R package hemispheR.
polynomial: [0.6241, -0.0252, 0.024, -0.0183]
fov_deg: 210
