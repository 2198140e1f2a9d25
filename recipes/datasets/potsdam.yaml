# Tested on made-up files in the publisher's layout, and never run on the real data.
format: 2
name: potsdam
credit: ISPRS 2D Semantic Labeling benchmark, Potsdam.
terms: ISPRS gives out the data on request, under its own conditions.
images: ["**/top_potsdam_{tile}_RGB", "**/top_potsdam_{tile}_RGBIR"]
masks:
  - "**/5_Labels_for_participants/top_potsdam_{tile}_label"
  - "**/top_potsdam_{tile}_label"
  - "**/top_potsdam_{tile}_label_noBoundary"
band_numbers: [1, 2, 3]
resolution: 0.05
classes:
  - {name: impervious surfaces, color: "#FFFFFF"}
  - {name: building, color: "#0000FF"}
  - {name: low vegetation, color: "#00FFFF"}
  - {name: tree, color: "#00FF00"}
  - {name: car, color: "#FFFF00"}
  - {name: clutter, color: "#FF0000"}
ignore: "#000000" # the boundaries in the eroded labels
stray: snap # so that a label file with slightly wrong colours does not stop a run
# The split of the SCAttNet paper.
splits:
  train: ["[2-7]_1[01]", "[67]_[7-9]"]
  test: ["[2-7]_12"]
