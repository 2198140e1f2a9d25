# Tested on made-up files in the publisher's layout, and never run on the real data.
format: 2
name: vaihingen
credit: ISPRS 2D Semantic Labeling benchmark, Vaihingen.
terms: ISPRS gives out the data on request, under its own conditions.
images: ["**/top/top_mosaic_09cm_area{area}", "images/top_mosaic_09cm_area{area}"]
masks:
  - "**/gts_for_participants/top_mosaic_09cm_area{area}"
  - "**/*ground_truth_COMPLETE/top_mosaic_09cm_area{area}"
  - "masks/top_mosaic_09cm_area{area}"
  - "**/top_mosaic_09cm_area{area}_noBoundary"
bands: [nir, red, green]
band_numbers: [1, 2, 3] # the files tag them as red, green and blue
resolution: 0.09
classes:
  - {name: impervious surfaces, color: "#FFFFFF"}
  - {name: building, color: "#0000FF"}
  - {name: low vegetation, color: "#00FFFF"}
  - {name: tree, color: "#00FF00"}
  - {name: car, color: "#FFFF00"}
  - {name: clutter, color: "#FF0000", scored: false}
ignore: "#000000" # the boundaries in the eroded labels
# The split of the SCAttNet paper.
splits:
  train: [1, 3, 5, 7, 11, 13, 15, 17, 21, 23, 26, 28]
  test: [30, 32, 34, 37]
