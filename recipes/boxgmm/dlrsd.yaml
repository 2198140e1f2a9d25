format: 1
summary: "Learned from boxes alone: RefineNet on ResNet-18, for seven classes of objects at 0.3 m."
model: boxgmm
arguments: {encoder: resnet18.a1_in1k, widths: [32, 48, 64, 80], units: 1, activation: relu}
pretrained_encoder: true
seed: 0
data:
  dataset: dlrsd_objects
  as_boxes: true
  batch_size: 12
  crop_size: 128
  epoch_size: 2400
  balance: 0.8
  augment: {rotate: 0.3, zoom: [0.7, 1.4], brightness: 0.2, contrast: 0.2, saturation: 0.2, tint: 0.05, blur: 0.1}
loss: {dice: 1.0, pixel_share: 0.25}
optimizer: {lr: 2e-3, encoder_lr: 1e-3, weight_decay: 0.05, schedule: linear, warmup: 0.03}
trainer: {max_epochs: 15, check_val_every_n_epoch: 15}
