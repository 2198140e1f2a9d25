format: 1
classes:
- {name: background, value: 0, display: '#DDDDDD'}
- {name: roof, value: 1, display: '#b23652'}
- {name: pool, value: 2, display: '#4dff58'}
field: value
outside: unlabelled
