"""The leaderboard: its records, how they are made and checked, and its pages."""
