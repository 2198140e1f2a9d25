# What world_teacher, world and world_fast share: the datasets, what their classes stand for, augmentation and loss.
# --data holds ucm/, gid/, tokyo/, paris/, naip_trees/, landscapes/, world/, and the prepared/ that
# tools/prepare_world_data.py writes. In the masks of a dataset with `objects`, each region of that class is one object.
format: 1
model: scattnet_v2
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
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
  resolution: [0.2, 0.3]
  folders:
    tokyo:
      dataset: tokyo
      weight: 28
      objects: [building]
      seen_at: [0.22, 0.55]
      stands_for: {paved: [paved, vehicle], road: [road, vehicle]}
    ucm:
      dataset: dlrsd
      weight: 12
      seen_at: [0.2, 0.42]
      edge_margin: 1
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
      weight: 1
      edge_margin: 3
      stands_for:
        built-up: not water
        farmland: [low vegetation, bare ground]
        forest: [tree, low vegetation]
        meadow: [tree, low vegetation]
    paris:
      dataset: paris
      weight: 9
      seen_at: [0.14, 0.4]
      stands_for: {background: not vehicle, small vehicle: vehicle, medium vehicle: vehicle, large vehicle: vehicle}
    naip_trees:
      dataset: naip_trees
      weight: 9
      seen_at: [0.22, 0.42]
      stands_for: {background: not vehicle}  # a large crown reaches into it, and cars are too blurred to count
    prepared/paris: {weight: 2, seen_at: [0.17, 0.36]}
    prepared/sydney: {weight: 2.5, objects: [building], seen_at: [0.18, 0.36]}
    prepared/naip_trees:
      weight: 4
      seen_at: [0.27, 0.55]
      stands_for:
        not vegetation: [not tree, not low vegetation]
        vegetation: [tree, low vegetation]
    world/christchurch: {weight: 8, objects: [building], seen_at: [0.16, 0.48]}
    world/zanzibar: &drone
      weight: 4
      objects: [building]
      seen_at: [0.15, 0.3]
      stands_for: {not building: [not building, not water]}  # no image of these three places shows any
    world/nairobi: {<<: *drone, weight: 1.5}
    world/banepa: {<<: *drone, weight: 2.5, seen_at: [0.16, 0.34]}
    world/us_cities:
      weight: 13
      seen_at: [0.22, 0.5]
      stands_for: {road: [road, vehicle]}  # a network that may put crowns over a road loses narrow and shaded ones
    world/massachusetts:
      weight: 1
      seen_at: [0.4, 0.8]
      edge_margin: 2
      stands_for: {road: [road, tree, vehicle]}
    world/mumbai:
      weight: 3
      seen_at: [0.25, 0.5]
      edge_margin: 2
      stands_for:
        informal settlement: [building, road]  # drawn by the block, lanes included
        impervious: [road, paved, vehicle]
        vegetation: [tree, low vegetation]
        barren: [bare ground, paved]
    world/rural_asia:
      weight: 1.5
      seen_at: [0.4, 0.9]
      edge_margin: 3
      stands_for:
        settlement: not water
        forest: tree
        shrub: [tree, low vegetation]
        cropland: [low vegetation, bare ground]
        grass: low vegetation
        bare soil: bare ground
        wetland: [low vegetation, water]
    world/barnarp: {weight: 3.5, objects: [building], seen_at: [0.16, 0.38]}
    world/japan: {weight: 3, seen_at: [0.2, 0.42]}
    world/dronedeploy:
      weight: 2
      seen_at: [0.13, 0.2]
      stands_for:
        clutter: unlabelled
        vegetation: tree
        ground: [road, paved, low vegetation, bare ground]
        car: vehicle
    prepared/landscapes: {weight: 6}
  batch_size: 64
  crop_size: 256
  epoch_size: 10000000  # so that only the last weights are validated
  val_chips: 380
  workers: 12
  balance: 0.5
  augment:
    rotate: 0.35
    zoom: [0.9, 1.8]
    brightness: 0.3
    contrast: 0.35
    gamma: 0.35
    saturation: 0.5
    tint: 0.07
    haze: 0.35
    blur: 0.15
    sharpen: 0.25
    shadow: 0.15
    wither: 0.1
    grey: 0.1
    noise: 0.012
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 1.5, gap_weight: 2, gaps_of: building}
optimizer: {betas: [0.9, 0.99], weight_decay: 0.03, clip_norm: 1.0, frozen_norms: 0.1, schedule: linear, warmup: 0.03}
