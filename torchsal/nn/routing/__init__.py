"""Find a weight's products in any model, by tracing the weight through torch's operations.

A *weight* is a routed parameter, or a tensor that was computed from such parameters and constants.
A *signal* is a tensor that depends on the model's input. A *product* multiplies a weight by a
signal: it computes with the effective W, and returns the signal's error through B.

What happens to an operation depends on its arguments and on torch's gradient mode, and never on
the code that calls it. The files, in the order in which an operation passes through them:

- ``tensors.py``: the tensor subclasses, to which torch hands each operation on a weight.
- ``operations.py``: torch's operations, sorted by what they do with a weight.
- ``call.py``: sorts the arguments into weights and other tensors.
- ``handling.py``: decides whether the operation is a product, makes a new weight, or neither.
- ``dispatch.py``: computes a product.
- ``deriving.py``: decides whether a result is still a weight, and of which kind.
- ``lineage.py``: the record of how a weight was computed, from which its B follows.
- ``optimizers.py``: suspends the tracing while an optimizer steps.
"""
