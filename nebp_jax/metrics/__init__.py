"""Scores tracks by AMOTA, CLEAR, HOTA and GOSPA. The values equal the benchmarks' evaluators'."""
