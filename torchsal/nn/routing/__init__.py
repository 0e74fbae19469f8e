"""How a weight is routed: its products compute with W, and return their errors through B.

- A *weight* is a parameter that has a B, or a tensor that was computed from such parameters by
  moving, scaling or transforming them. A product of two weights is a weight too, as in LoRA.
- A *signal* is any other tensor.
- A *product* multiplies a weight by a signal, and sums over neurons. A mere gain is none.
- A weight's *feedback* takes its place in the backward pass: B, or what is computed from Bs.
- The *effective* W is the stored W as a substrate distorts it. Without one, the two are equal.
- A tensor is *traced* if torch hands its operations to this package. A use is *routed* if its
  error returns through the feedback.
- A *holder* is the layer that keeps a parameter's B, and the record of its use (``usage.py``).

A reciprocal layer computes its own product, by ``functional.py``. For every other use, the
parameter's class is changed, so that torch hands each operation on it to ``handling.py``. That
holds in any method, on any step, and while the compiler traces. Take ``x @ (w.T * mask)``:

1. ``tensors.py`` receives ``w.T``. The table in ``operations.py`` says that this moves a weight.
2. ``deriving.py`` finds that the result is still a weight. It is traced in turn, with a ``Lineage``
   that holds its role and its ``Formula``. The same happens for the mask.
3. The table says that ``@`` is a product. ``products.py`` asks the formula for the feedback, which
   is ``B.T * mask``, and computes the product so that the error of ``x`` returns through that.

Whatever cannot be routed ends in ``bypass.py``, which raises once an error crosses the weight:

- an operation that joins a weight to a signal and is not in the table, such as ``cdist``;
- a tensor that holds W's numbers but has no feedback, if it is used as a weight. ``mixtures.py``
  follows such tensors, as in ``F.linear(x, basis @ w)``;
- a gradient that reaches a weight from code that the subclass cannot see, such as TorchScript.

Read ``handling.py`` next: its ``handle`` is the one place where the cases part. It is given each
operation as a ``Call`` (``call.py``). ``scaling.py`` finds the product in ``(x * w).sum(-1)``, and
``untraced.py`` is how this package computes without being handed its own operations.

What happens to an operation depends on its arguments and on torch's gradient mode, and never on a
name or on the code that calls it.
"""
