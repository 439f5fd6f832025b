"""Lowering turns a PennyLane tape into the plain data of `model`.

`lower.lower` is the entry point. It rewrites the operations as our own (`native`), builds their
`Circuit` (`build`), and describes the measurements (`measurements`, `observables`). `parameters`
turns the gates' values into parameter vectors. `record` and `trainable` get a tape from a QNode.
"""
