# The paper cut 256² tiles from whole GID scenes, and trained for 53 epochs. It states no batch size.
# Tested for a few steps, and never run to its end.
format: 1
summary: "CRFAS on GID, as in the paper."
model: crfas
data:
  dataset: gid
  batch_size: 4
  crop_size: 256
optimizer: {lr: 2e-4, betas: [0.5, 0.99]}
trainer: {max_epochs: 53}
