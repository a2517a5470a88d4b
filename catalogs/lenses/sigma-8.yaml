# Sigma 8 mm circular fisheye, as measured by Hemisfer and tabulated in the R package hemispheR.
polynomial: [0.75276, -0.073937]
fov_deg: 180
