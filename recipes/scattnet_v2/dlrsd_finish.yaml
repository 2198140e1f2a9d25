# The second stage of scattnet_v2:dlrsd, on barely changed imagery. Give a run of scattnet_v2/dlrsd as --from.
format: 1
summary: "SCAttNet V2 on ResNet-18, for 17 land-cover classes at 0.3 m, trained on DLRSD alone."
model: scattnet_v2
start_from: "scattnet_v2:dlrsd"
seed: 1
data:
  dataset: dlrsd
  batch_size: 8
  crop_size: 160
  epoch_size: 2800
  balance: 0.6
  augment: {brightness: 0.1, contrast: 0.1, tint: 0.02, haze: 0.1}
loss: {dice: 1.0, pixel_share: 0.125, edge_weight: 2.0}
optimizer: {lr: 6e-4, encoder_lr: 3e-4, weight_decay: 0.05, schedule: linear, warmup: 0.1}
trainer: {max_epochs: 1}
