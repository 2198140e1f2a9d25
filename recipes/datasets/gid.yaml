format: 2
name: gid
credit: Gaofen Image Dataset (Tong et al.), as cut into tiles by the GID-MTL repository.
terms: The data states no licence. Ask the makers of GID before commercial use.
images: "{split}/images/{name}"
masks: "{split}/masks/{name}"
classes:
  - {name: built-up, value: 0, display: "#D7301F"}
  - {name: farmland, value: 1, display: "#D9D45C"}
  - {name: forest, value: 2, display: "#1B6B35"}
  - {name: meadow, value: 3, display: "#8FD16A"}
  - {name: water, value: 4, display: "#3C8DDB"}
ignore: 5
