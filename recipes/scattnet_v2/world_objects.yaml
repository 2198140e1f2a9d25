# An object head on the frozen network of world. No shipped weights come from it. --data is as for world_base.
format: 1
start_from: scattnet_v2:world
terms: "For research only: several of its datasets state no licence, and some are Google's imagery."
seed: 0
data:
  resolution: [0.2, 0.3]
  folders:
    paris:
      dataset: paris
      weight: 30
      seen_at: [0.15, 0.45]
      stands_for: {background: not vehicle, small vehicle: vehicle, medium vehicle: vehicle, large vehicle: vehicle}
    naip_trees: {dataset: naip_trees, weight: 28, seen_at: [0.22, 0.4], stands_for: {background: not tree}}
    # In these masks, a region of building is one building.
    tokyo:
      dataset: tokyo
      weight: 12
      objects: [building]
      seen_at: [0.22, 0.4]
      stands_for: {paved: [paved, vehicle], road: [road, vehicle]}
    prepared/sydney: {weight: 5, objects: [building], seen_at: [0.18, 0.36]}
    world/christchurch: {weight: 9, objects: [building], seen_at: [0.18, 0.45]}
    world/barnarp: {weight: 4, objects: [building], seen_at: [0.16, 0.36]}
    world/zanzibar: {weight: 5, objects: [building], seen_at: [0.15, 0.3]}
    world/nairobi: {weight: 2, objects: [building], seen_at: [0.15, 0.3]}
    world/banepa: {weight: 2, objects: [building], seen_at: [0.15, 0.3]}
  batch_size: 8
  crop_size: 160
  epoch_size: 100000  # so that it is validated only at the end
  balance: 0.6
  val_chips: 270
  augment:
    {rotate: 0.3, brightness: 0.3, contrast: 0.3, gamma: 0.3, saturation: 0.45, tint: 0.07, haze: 0.3, blur: 0.15,
     sharpen: 0.25, shadow: 0.15, wither: 0.1, grey: 0.08, noise: 0.012}
loss: {pixel_share: 0.01}  # the map does not learn
optimizer: {lr: 4e-3, frozen_network: true, frozen_norms: 0.1, weight_decay: 0.03, schedule: linear, warmup: 0.03}
trainer: {max_steps: 1200}
