format: 1
seeds: [0, 1, 5]
