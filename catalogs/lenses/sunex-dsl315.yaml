# Sunex DSL315, as measured by Paul Bourke and tabulated in the R package hemispheR.
polynomial: [0.748, -0.0272, -0.0032, -0.0198]
fov_deg: 190
