"""Evaluation protocols, result records and the leaderboard."""
