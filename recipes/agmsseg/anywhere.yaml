# The last stage of agmsseg:anywhere. It sees wide views too, and trains the decoder that came with the body.
extends: agmsseg/anywhere_first
start_from: runs/anywhere_first
replace_encoder: null
arguments: {wide_views: 0.4, trains_decoder: true}
seed: 1
minutes: 100
data:
  crop_size: 256
  val_chips: 10
optimizer: {lr: 1.5e-3, part_lr: {network.decoder: 7e-4}}
