# The last stage of agmsseg:anywhere, in which the top-down path learns too.
extends: agmsseg/anywhere_moved
summary: "Outlines an object in colour imagery of anywhere, from clicks, scribbles or a box."
limits: >-
  Roofs that touch can come out as one object, as its training masks have them. Of new places, it was scored on
  buildings only.
start_from: runs/anywhere_moved
replace_encoder: null
arguments: {trains_decoder: true}
seed: 3
data: {batch_size: 6, workers: 0}
optimizer: {lr: 5e-4, part_lr: {network.decoder: 4e-4}}
trainer: {max_steps: 1300}
