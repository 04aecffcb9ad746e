"""Scores tracks by AMOTA, CLEAR, HOTA and GOSPA. The values match the official evaluators."""
