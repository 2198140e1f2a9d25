"""The base of all models, and one class for each job: to map, to select and to describe."""
