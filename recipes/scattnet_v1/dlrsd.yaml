format: 1
summary: "SCAttNet V1, a small SegNet on ResNet-18's first stages, for 17 land-cover classes at 0.3 m."
model: scattnet_v1
arguments: {encoder: resnet18.a1_in1k, width: 64}
pretrained_encoder: true
seed: 0
data:
  dataset: dlrsd
  batch_size: 8
  crop_size: [128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 128, 192]
  epoch_size: 2400
  balance: 0.65
  augment: {rotate: 0.2, zoom: [0.8, 1.25], brightness: 0.15, contrast: 0.15, saturation: 0.15, tint: 0.04, blur: 0.1}
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 1.5}
optimizer: {lr: 3e-3, encoder_lr: 8e-4, weight_decay: 0.03, schedule: linear, warmup: 0.04}
compile: true
trainer: {max_epochs: 14, check_val_every_n_epoch: 7}
