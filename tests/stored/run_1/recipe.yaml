format: 1
summary: ''
model: scattnet_v1
start_from: null
arguments: {encoder: vgg16, width: 2, channel_attention: true, spatial_attention: true,
  pixel_width: 2}
pretrained_encoder: false
seed: 0
minutes: null
data:
  dataset: dataset.yaml
  batch_size: 4
  crop_size: [64]
  epoch_size: 60
  balance: 0.0
  augment:
    flips: true
    rotate: 0.0
    zoom: [1.0, 1.0]
    brightness: 0.0
    contrast: 0.0
    gamma: 0.0
    saturation: 0.0
    tint: 0.0
    blur: 0.0
    noise: 0.0
    mix: 0.0
  val_chips: null
  workers: 0
  cache_mb: 4096.0
loss: {dice: 0.0, label_smoothing: 0.0, pixel_share: 1.0, rare_weight: 0.0, edge_weight: 1.0}
optimizer: {lr: 0.01, encoder_lr: null, transformer_lr: null, layer_decay: 1.0, frozen_blocks: 0,
  frozen_encoder: false, weight_decay: 0.0, schedule: cosine, warmup: 0.0, clip_norm: null}
teacher: null
compile: false
trainer: {max_epochs: 3, precision: 32-true, accelerator: cpu}
