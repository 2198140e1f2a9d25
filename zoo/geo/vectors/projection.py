from zoo.geo.geometry import WGS_84, Grid, cut_at_antimeridian, is_on_earth, to_wgs_84  # noqa: F401
