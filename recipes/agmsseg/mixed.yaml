# --data is the folder that holds ucm/, gid/ and dubai/.
format: 1
summary: "Outlines an object in colour imagery from clicks and scribbles."
model: agmsseg
arguments:
  encoder: vit_small_patch14_dinov2
  decoder_widths: [64, 96, 192]
  stride: 2
  widths: [16, 32, 64]
  skips: true
  feedback: true
  affinity_width: 32
  objects: 2
  corrections: 4
  cross_entropy_weight: 1.0
pretrained_encoder: "scattnet_v2:dlrsd_dinov2"
seed: 0
data:
  folders: {ucm: dlrsd, gid: gid, dubai: dubai}
  batch_size: 3
  crop_size: 192
  epoch_size: 6000
  balance: 0.6
  val_chips: 120
  # No turn or zoom needs padding, which would count as background.
  augment: {zoom: [0.86, 1.3], brightness: 0.15, contrast: 0.15, saturation: 0.2, tint: 0.04, blur: 0.1}
optimizer: {algorithm: muon, lr: 3e-3, weight_decay: 0.05, schedule: linear, warmup: 0.01, clip_norm: 1.0}
minutes: 80
trainer: {devices: 2}
