format: 2
name: dlrsd
credit: >-
  Images: UC Merced Land Use (Yang and Newsam 2010), from USGS imagery. Masks: DLRSD (Shao et al. 2018).
  Split and captions: UCM-Captions (Qu et al. 2016).
terms: >-
  The images are in the public domain, and offered for research. The masks state no licence.
  Ask the makers of DLRSD before commercial use.
images: "**/UCMerced_LandUse/Images/*/{name}"
masks: "**/DLRSD/Images/*/{name}"
resolution: 0.3
resize_images: true # 44 of the publisher's images are a few pixels off their masks' size
classes:
  - {name: airplane, value: 1, color: "#A6CAF0", display: "#00E5FF"}
  - {name: bare soil, value: 2, color: "#808000", display: "#B08B5A"}
  - {name: buildings, value: 3, color: "#000080", display: "#D7301F"}
  - {name: cars, value: 4, color: "#FF0000", display: "#FFE100"}
  - {name: chaparral, value: 5, color: "#008000", display: "#8C8F4A"}
  - {name: court, value: 6, color: "#800000", display: "#F781BF"}
  - {name: dock, value: 7, color: "#FFE9E9", display: "#5C3A1E"}
  - {name: field, value: 8, color: "#A0A0A4", display: "#D9D45C"}
  - {name: grass, value: 9, color: "#008080", display: "#8FD16A"}
  - {name: mobile home, value: 10, color: "#5A57FF", display: "#FF8C1A"}
  - {name: pavement, value: 11, color: "#FFFF00", display: "#9A9A9A"}
  - {name: sand, value: 12, color: "#FFC000", display: "#F3E3B5"}
  - {name: sea, value: 13, color: "#0000FF", display: "#123F8C"}
  - {name: ship, value: 14, color: "#FF00C0", display: "#FFFFFF"}
  - {name: tanks, value: 15, color: "#800080", display: "#8E44AD"}
  - {name: trees, value: 16, color: "#00FF00", display: "#1B6B35"}
  - {name: water, value: 17, color: "#00FFFF", display: "#3C8DDB"}
# The UCM-Captions split: of each scene's tiles, the 80s are val and the 90s test, with these exceptions.
# A tile that matches both lists is test.
splits:
  test: ["agricultural8[1-9]", agricultural90, "[b-z]*9?", "airplane9?"]
  val:
    - agricultural00
    - "agricultural9[1-9]"
    - "airplane8[0-79]"
    - "denseresidential1[3-5]"
    - "harbor8[0-35-9]"
    - "intersection8[0-8]"
    - "[b-gj-z]*8?"
captions:
  file: "**/dataset.json" # UCM-Captions, which calls the tiles 1.tif to 2100.tif
  numbered: [
    "agricultural{01..99}", agricultural00, "airplane{00..99}", "baseballdiamond{00..99}", "beach{00..99}",
    "buildings{00..99}", "chaparral{00..99}", "denseresidential{00..99}", "forest{00..99}", "freeway{00..99}",
    "golfcourse{00..99}", "harbor{00..99}", "intersection{00..99}", "mediumresidential{00..99}",
    "mobilehomepark{00..99}", "overpass{00..99}", "parkinglot{00..99}", "river{00..99}", "runway{00..99}",
    "sparseresidential{00..99}", "storagetanks{00..99}", "tenniscourt{00..99}",
  ]
  # Training tiles that are wrongly captioned as farmland.
  skip: [
    airplane47, airplane88, denseresidential05, denseresidential06, denseresidential50, harbor84, intersection79,
    mediumresidential76, overpass49, overpass50, overpass51,
  ]
  lexicon:
    beach: sand
    boats: ship
    bunkers: [sand, bare soil]
    bushes: [chaparral, trees]
    cropland: field
    desert: [bare soil, sand]
    diamond: [bare soil, sand]
    farmland: field
    forest: trees
    freeways: pavement
    harbor: [dock, water]
    homes: mobile home
    house: buildings
    houses: buildings
    intersection: pavement
    lawn: grass
    lawns: grass
    loess: [bare soil, sand]
    overpass: pavement
    parking lot: pavement
    plants: [trees, chaparral, grass]
    pool: water
    pools: water
    river: water
    road: pavement
    roads: pavement
    roofs: [buildings, mobile home]
    runway: pavement
    sand: [sand, bare soil]
    sands: [sand, bare soil]
    turfs: grass
    villa: buildings
    waves: sea
    weeds: [grass, chaparral]
