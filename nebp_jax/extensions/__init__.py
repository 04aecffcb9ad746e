"""What the paper lacks, with a file for each idea.

An extension is a few plain functions that compute or change the inputs of `bp` and `nn`.
`method/switches.py` says which ones a model uses, and `method/step.py` calls them.
"""
