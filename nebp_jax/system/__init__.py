"""The paper's system model for boxes and points, whose state is x, y, vx and vy.

`types.py` has the arrays of objects and measurements, `parameters.py` the parameters of a class,
and `models.py` the motion and measurement models ("System Model and Statistical Formulation").
"""
