# Scenes with no masks, for a teacher to label. An id starts with the kind of scene. Pixel sizes differ, and are not known.
format: 2
name: landscapes
credit: Aerial Landscapes, as copied in XiannaWeng/9517-GroupWork, which does not name its makers.
terms: No licence stated.
images: "Aerial_Landscapes/{scene}/{name}"
splits: {}
