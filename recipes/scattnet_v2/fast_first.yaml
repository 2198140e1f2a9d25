# The first stage of dlrsd_world. It learns DLRSD's classes, and roads.
format: 1
model: scattnet_v2
start_from: scattnet_v2:dlrsd
start_classes: {road: pavement}
seed: 0
minutes: 44
data:
  classes: [
    airplane, bare soil, buildings, cars, chaparral, court, dock, field, grass, mobile home, pavement, sand, sea, ship,
    tanks, trees, water, road,
  ]
  resolution: [0.3, 0.6]
  folders:
    ucm:
      dataset: dlrsd
      weight: 52
      seen_at: [0.25, 0.5]
      stands_for: {pavement: [road, pavement]}
      stands_for_in:
        "freeway*": {pavement: road}
        "intersection*": {pavement: road}
        "overpass*": {pavement: road}
        "airplane*": {pavement: pavement}
        "harbor*": {pavement: pavement}
        "parkinglot*": {pavement: pavement}
        "runway*": {pavement: pavement}
        "storagetanks*": {pavement: pavement}
        "tenniscourt*": {pavement: pavement}
    gid:
      dataset: gid
      weight: 1
      stands_for:
        built-up: [not water, not sea]
        farmland: [field, grass, bare soil]
        forest: trees
        meadow: [trees, grass, field]
        water: [water, sea]
    world/christchurch:
      weight: 11
      seen_at: [0.22, 0.7]
      stands_for: &buildings
        building: buildings
        not building: [not buildings, not mobile home, not tanks]
    world/barnarp: {weight: 4, seen_at: [0.22, 0.45], stands_for: *buildings}
    world/zanzibar: {weight: 5, seen_at: [0.19, 0.33], stands_for: *buildings}
    world/nairobi: {weight: 3, seen_at: [0.19, 0.33], stands_for: *buildings}
    world/banepa: {weight: 4, seen_at: [0.2, 0.45], stands_for: *buildings}
    world/us_cities: {weight: 16, seen_at: [0.26, 0.6]}
    world/massachusetts: {weight: 3, seen_at: [0.5, 1.0]}
    world/japan: {weight: 4, seen_at: [0.22, 0.55]}
    world/mumbai:
      weight: 7
      seen_at: [0.3, 0.7]
      stands_for:
        building: buildings
        informal settlement: [buildings, road]
        impervious: [road, pavement, cars]
        vegetation: [trees, grass, field, chaparral]
        barren: [bare soil, sand]
        water: [water, sea]
    world/dronedeploy:
      weight: 2
      seen_at: [0.16, 0.26]
      stands_for:
        building: buildings
        clutter: unlabelled
        vegetation: trees
        ground: [road, pavement, grass, field, bare soil, sand]
        car: cars
    world/rural_asia:
      weight: 3
      seen_at: [0.5, 1.2]
      stands_for:
        settlement: [buildings, road, pavement]
        forest: trees
        shrub: [trees, grass, chaparral]
        cropland: [field, grass, bare soil]
        grass: [grass, field]
        bare soil: [bare soil, sand]
        water: [water, sea]
        wetland: [grass, water]
    world/california:
      weight: 6
      seen_at: [0.3, 0.65]
      stands_for:
        not vegetation: [not trees, not grass, not chaparral]
        vegetation: [trees, grass, field, chaparral]
        tree: trees
  batch_size: 10
  crop_size: 128
  epoch_size: 10000
  balance: 0.55
  val_chips: 210
  augment:
    rotate: 0.35
    brightness: 0.28
    contrast: 0.22
    gamma: 0.2
    saturation: 0.3
    tint: 0.06
    haze: 0.35
    blur: 0.12
    noise: 0.012
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 1.5, gap_weight: 3, gaps_of: buildings}
optimizer: {lr: 1.5e-3, encoder_lr: 7e-4, weight_decay: 0.05, schedule: linear, warmup: 0.03}
