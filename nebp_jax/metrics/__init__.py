"""AMOTA, HOTA, the CLEAR figures and GOSPA, equal to the benchmarks' own where they have them."""
