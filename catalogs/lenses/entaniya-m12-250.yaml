# Entaniya M12 250, as measured by Paul Bourke and tabulated in the R package hemispheR.
polynomial: [0.5146, -0.0453, 0.0374, -0.013]
fov_deg: 250
