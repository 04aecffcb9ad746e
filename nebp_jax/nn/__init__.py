"""The neural enhancement of BP (the paper's "Proposed NEBP-based MOT Algorithm"), in Flax.

`features.py` has the inputs of the networks, and `gnn.py` the graph neural network (GNN).
`enhancement.py` connects that network to BP, and `losses.py` has its training labels and losses.
"""
