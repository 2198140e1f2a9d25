# The first teacher of dlrsd_world, on the labels alone. --data holds ucm/, gid/ and world/.
format: 1
model: scattnet_v2
start_from: scattnet_v2:dlrsd_dinov2
start_classes:
  building: buildings
  road: pavement
  paved: pavement
  tree: trees
  low vegetation: grass
  bare ground: bare soil
  vehicle: cars
seed: 0
minutes: 44
data:
  classes:
    - {name: building, display: "#D7301F"}
    - {name: road, display: "#4D4D4D"}
    - {name: paved, display: "#BDBDBD"}
    - {name: tree, display: "#1B6B35"}
    - {name: low vegetation, display: "#8FD16A"}
    - {name: bare ground, display: "#C9A66B"}
    - {name: water, display: "#3C8DDB"}
    - {name: vehicle, display: "#FFE100"}
  resolution: [0.3, 0.6]
  folders:
    ucm:
      dataset: dlrsd
      weight: 25
      seen_at: [0.28, 0.5]  # many of its tiles are finer than their stated 0.3 m
      stands_for:
        airplane: vehicle
        bare soil: bare ground
        buildings: building
        cars: vehicle
        chaparral: [low vegetation, bare ground]
        court: paved
        dock: paved
        field: [low vegetation, bare ground]
        grass: low vegetation
        mobile home: building
        pavement: [road, paved]
        sand: bare ground
        sea: water
        ship: vehicle
        tanks: building
        trees: tree
      stands_for_in:
        "freeway*": {pavement: road}
        "intersection*": {pavement: road}
        "overpass*": {pavement: road}
        "airplane*": {pavement: paved}
        "harbor*": {pavement: paved}
        "parkinglot*": {pavement: paved}
        "runway*": {pavement: paved}
        "storagetanks*": {pavement: paved}
        "tenniscourt*": {pavement: paved}
    gid:
      dataset: gid
      weight: 2
      stands_for:
        built-up: not water
        farmland: [low vegetation, bare ground]
        forest: tree
        meadow: [tree, low vegetation]
    world/christchurch: {weight: 11, seen_at: [0.22, 0.7]}
    world/barnarp: {weight: 4, seen_at: [0.22, 0.45]}
    world/zanzibar: {weight: 5, seen_at: [0.19, 0.3]}
    world/nairobi: {weight: 3, seen_at: [0.19, 0.3]}
    world/banepa: {weight: 4, seen_at: [0.2, 0.42]}
    world/us_cities: {weight: 16, seen_at: [0.24, 0.6]}
    world/massachusetts: {weight: 3, seen_at: [0.5, 1.0]}
    world/japan: {weight: 4, seen_at: [0.22, 0.55]}
    world/mumbai:
      weight: 7
      seen_at: [0.3, 0.7]
      stands_for:
        informal settlement: [building, road]  # drawn by the block, lanes included
        impervious: [road, paved, vehicle]
        vegetation: [tree, low vegetation]
        barren: bare ground
    world/dronedeploy:
      weight: 3
      seen_at: [0.15, 0.24]
      stands_for:
        clutter: unlabelled
        vegetation: tree
        ground: [road, paved, low vegetation, bare ground]
        car: vehicle
    world/rural_asia:
      weight: 4
      seen_at: [0.5, 1.2]
      stands_for:
        settlement: [building, road, paved]
        forest: tree
        shrub: [tree, low vegetation]
        cropland: [low vegetation, bare ground]
        grass: low vegetation
        bare soil: bare ground
        wetland: [low vegetation, water]
    world/california:
      weight: 7
      seen_at: [0.3, 0.65]
      stands_for:
        not vegetation: [not tree, not low vegetation]
        vegetation: [tree, low vegetation]
  batch_size: 6
  crop_size: 160
  epoch_size: 6000
  balance: 0.55
  val_chips: 140
  augment:
    rotate: 0.35
    brightness: 0.3
    contrast: 0.25
    gamma: 0.25
    saturation: 0.35
    tint: 0.07
    haze: 0.35
    blur: 0.12
    noise: 0.012
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 1.5, gap_weight: 3, gaps_of: building}
optimizer:
  lr: 1.5e-3
  encoder_lr: 5e-5
  layer_decay: 0.87
  frozen_blocks: 5  # as in dlrsd_dinov2, whose file then holds them for both
  weight_decay: 0.03
  schedule: linear
  warmup: 0.03
  clip_norm: 1.0
