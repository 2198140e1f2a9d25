# The first stage of scattnet_v2:dlrsd. dlrsd_finish is its second.
format: 1
summary: "SCAttNet V2 on ResNet-18, for 17 land-cover classes at 0.3 m, trained on DLRSD alone."
model: scattnet_v2
arguments:
  encoder: resnet18.a1_in1k
  output_stride: null
  decoder_widths: [64, 96, 128, 192]
pretrained_encoder: true
seed: 0
data:
  dataset: dlrsd
  batch_size: 12
  # Small crops show more places per minute. The last epochs fit the attention's pools to whole tiles.
  crop_size: [128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 192]
  epoch_size: 2400
  balance: 0.6
  augment:
    rotate: 0.4
    zoom: [0.65, 1.5]
    brightness: 0.25
    contrast: 0.25
    gamma: 0.2
    saturation: 0.3
    tint: 0.06
    haze: 0.45
    blur: 0.2
    noise: 0.015
    mix: 0.3
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 2.0}
optimizer: {lr: 3e-3, encoder_lr: 1e-3, weight_decay: 0.05, schedule: linear, warmup: 0.03}
teacher: {model: "scattnet_v2:dlrsd_dinov2", classes: 1.0, relations: 0.5, from_epoch: 8, until_epoch: 19}
compile: true
trainer: {max_epochs: 23, check_val_every_n_epoch: 23}
