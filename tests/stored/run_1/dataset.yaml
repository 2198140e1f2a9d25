format: 1
name: colours
bands: [red, green, blue]
classes:
- {name: red}
- {name: green}
- {name: blue}
