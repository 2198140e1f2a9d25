format: 1
name: example
credit: Made up.
terms: None.
images: "{split}/images/{name}"
masks: ["{split}/masks/{name}"]
labels: "{split}/labels/{name}"
bands: [blue, red]
band_numbers: [3, 1]
value_range: [[0, 200], [10, 255]]
resolution: 0.5
resize_images: false
classes:
  - {name: roof, value: 0, display: "#D7301F"}
  - {name: other, value: 1, color: "#00FF00", scored: false}
ignore: [2, "#000000"]
stray: refuse
layer: null
field: null
outside: unlabelled
splits: {val: train/0}
regions: {val: {train/1: [0, 0, 64, 16]}}
skip: "train/[5-9]"
