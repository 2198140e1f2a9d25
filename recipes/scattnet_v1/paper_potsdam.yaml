# Tested for a few steps on made-up files, and never run on the real data.
format: 1
summary: "SCAttNet V1 on ISPRS Potsdam, as in the paper."
model: scattnet_v1
data:
  dataset: potsdam
  batch_size: 16
  crop_size: 256
  epoch_size: 27000
optimizer: {lr: 1e-4}
trainer: {max_epochs: 50}
