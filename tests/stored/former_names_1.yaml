format: 1
names: {pool: 1, shed: null, roof: 1}
