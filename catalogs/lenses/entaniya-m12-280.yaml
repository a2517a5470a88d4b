# Entaniya M12 280, as measured by Paul Bourke and tabulated in the R package hemispheR.
polynomial: [0.5229, -0.043, 0.0253, -0.0109]
fov_deg: 280
