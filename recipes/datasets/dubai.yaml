format: 2
name: dubai
credit: Images from MBRSC, labelled by Humans in the Loop.
terms: The data is under CC0.
images: "**/Tile {tile}/images/image_part_{part}"
masks: "**/Tile {tile}/masks/image_part_{part}"
classes:
  - {name: building, color: "#3C1098", display: "#D7301F"}
  - {name: land, color: "#8429F6", display: "#F3E3B5"}
  - {name: road, color: "#6EC1E4", display: "#9A9A9A"}
  - {name: vegetation, color: "#FEDD3A", display: "#1B6B35"}
  - {name: water, color: "#E2A929", display: "#3C8DDB"}
ignore: ["#9B9B9B", "#000000"]
splits:
  val: "*/003"
  test: ["*/007", "*/009"]
