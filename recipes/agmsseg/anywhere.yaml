# Moves the agmsseg:anywhere of release 0.1.0 onto the transformer of scattnet_v2:world. docs/agmsseg.md has the steps.
# --data also holds tokyo/.
extends: agmsseg/anywhere_first
summary: "Outlines an object in colour imagery of anywhere, from clicks, scribbles or a box."
limits: >-
  Roofs that touch can come out as one object, as its training masks have them. Of new places, it was scored on
  buildings only.
terms: "For research only: its transformer is that of scattnet_v2:world, whose card credits further datasets. Several state no licence, and some are Google's imagery."
start_from: runs/anywhere_0.1
replace_encoder: runs/world_body.pth  # the stem and the decoder stay, as the other layers are tuned to them
arguments: {wide_views: 0.4, trains_decoder: true}
seed: 2
minutes: null
data:
  folders:
    tokyo: {dataset: tokyo, weight: 5, seen_at: [0.3, 0.5]}
  crop_size: 256
  val_chips: 10
optimizer: {algorithm: adamw, lr: 3e-4, encoder_lr: 2e-4, part_lr: {network.decoder: 2e-4}, warmup: 0.05}
trainer: {max_steps: 450}
