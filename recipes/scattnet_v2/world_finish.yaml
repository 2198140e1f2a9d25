# The third stage of scattnet_v2:world: more of the second, with other crops and lower rates.
extends: scattnet_v2/world
start_from: runs/world
seed: 2
minutes: 21
data:
  resolution: [0.3, 0.4]
  crop_size: 160
  epoch_size: 100000  # the run ends by its minutes, and is validated only then
optimizer: {lr: 8e-4, encoder_lr: 3.5e-5}
