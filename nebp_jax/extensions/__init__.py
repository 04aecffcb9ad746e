"""Extensions of the paper's tracker, with a module for each subject.

An extension is a few plain functions that compute the inputs of `bp` and `nn`, or keep records of
their results. `switches_of` in `method/model.py` says which extensions a model uses, and
`method/step.py` calls them.
"""
