# Tested for a few steps on made-up files, and never run on the real data.
format: 1
summary: "SCAttNet V2 on ISPRS Vaihingen, as in the paper."
model: scattnet_v2
data:
  dataset: vaihingen
  batch_size: 16
  crop_size: 256
  epoch_size: 12000
optimizer: {lr: 1e-3}
trainer: {max_epochs: 50}
