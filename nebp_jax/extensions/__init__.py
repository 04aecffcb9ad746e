"""What the paper lacks, with a file for each subject.

An extension is a few plain functions that compute the inputs of `bp` and `nn`, or keep records of
their results.
`method/model.py` says which ones a model uses, and `method/step.py` calls them.
"""
