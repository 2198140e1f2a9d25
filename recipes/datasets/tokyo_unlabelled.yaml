# The tiles that `tokyo` skips, for a teacher to label. The folder is tokyo/images.
format: 2
name: tokyo_unlabelled
credit: Imagery of the Geospatial Information Authority of Japan. Its masks are model-labelled.
terms: No licence stated in the copy used, Tusaifei/Tokyo_dataset.
images: "tokyo_{number}"
resolution: 0.5
splits:
  train: ["1", "4", "7", "8", "9", "11", "14", "18", "21", "25", "26",
    "32", "36", "45", "55", "57", "61", "63", "64", "65", "66"]
