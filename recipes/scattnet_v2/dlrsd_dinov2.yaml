format: 1
summary: "The accurate one: SCAttNet V2 on DINOv2-small, for 17 land-cover classes at 0.3 m."
model: scattnet_v2
arguments:
  encoder: vit_small_patch14_dinov2
  output_stride: null
  decoder_widths: [64, 96, 192]
pretrained_encoder: true
seed: 0
data:
  dataset: dlrsd
  batch_size: 8
  crop_size: [128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 192]
  epoch_size: 2400
  balance: 0.65
  augment: {rotate: 0.3, zoom: [0.8, 1.25], brightness: 0.15, contrast: 0.15, saturation: 0.15, tint: 0.04, blur: 0.1}
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 1.5}
optimizer:
  lr: 3e-3
  encoder_lr: 5e-5
  layer_decay: 0.87
  frozen_blocks: 5
  weight_decay: 0.03
  schedule: linear
  warmup: 0.04
  clip_norm: 1.0
compile: true
trainer: {max_epochs: 17, check_val_every_n_epoch: 17}
