"""The old forms of layers, converted models and their reports."""

PATHS: dict[str, object] = {
    "torchsal.metrics.Alignment": "torchsal.metrics.Alignment",
    "torchsal.metrics.GradientAlignment": "torchsal.metrics.GradientAlignment",
    "torchsal.metrics.LayerAlignment": "torchsal.metrics.LayerAlignment",
    "torchsal.metrics.LayerGradientAlignment": "torchsal.metrics.LayerGradientAlignment",
    "torchsal.nn.attention.InputProjection": "torchsal.nn.layers.attention.InputProjection",
    "torchsal.nn.attention.ReciprocalMultiheadAttention": "torchsal.ReciprocalMultiheadAttention",
    "torchsal.nn.auditing.Audit": "torchsal.nn.conversion.auditing.Audit",
    "torchsal.nn.classes._new_derived": "torchsal.nn.conversion.classes._new_derived",
    "torchsal.nn.layers.Reciprocal": "torchsal.Reciprocal",
    "torchsal.nn.layers.ReciprocalConv1d": "torchsal.ReciprocalConv1d",
    "torchsal.nn.layers.ReciprocalConv2d": "torchsal.ReciprocalConv2d",
    "torchsal.nn.layers.ReciprocalConv3d": "torchsal.ReciprocalConv3d",
    "torchsal.nn.layers.attention.InputProjection": "torchsal.nn.layers.attention.InputProjection",
    "torchsal.nn.layers.attention.ReciprocalMultiheadAttention": (
        "torchsal.ReciprocalMultiheadAttention"
    ),
    "torchsal.nn.layers.bare.BareWeight": "torchsal.nn.layers.bare.BareWeight",
    "torchsal.nn.layers.stock.Reciprocal": "torchsal.Reciprocal",
    "torchsal.nn.layers.stock.ReciprocalConv1d": "torchsal.ReciprocalConv1d",
    "torchsal.nn.layers.stock.ReciprocalConv2d": "torchsal.ReciprocalConv2d",
    "torchsal.nn.layers.stock.ReciprocalConv3d": "torchsal.ReciprocalConv3d",
    # A graph of torch.fx calls these two.
    "torchsal.nn.layers._convolution": "torchsal.nn.layers.linear._convolution",
    "torchsal.nn.layers._linear": "torchsal.nn.layers.linear._linear",
    "torchsal.nn.layers.stock._convolution": "torchsal.nn.layers.linear._convolution",
    "torchsal.nn.layers.stock._linear": "torchsal.nn.layers.linear._linear",
    "torchsal.nn.routing.adapters._load": "torchsal.huggingface.adapters.load_adapter",
    "torchsal.nn.routing.adapters._save": "torchsal.huggingface.adapters.save_pretrained",
    "torchsal.nn.routing.auditing.Audit": "torchsal.nn.conversion.auditing.Audit",
    "torchsal.nn.routing.classes._new_derived": "torchsal.nn.conversion.classes._new_derived",
    "torchsal.nn.routing.classes._new_owner": "torchsal.nn.conversion.classes._new_owner",
    "torchsal.nn.routing.first_step._Pending": "torchsal.nn.conversion.first_step._Pending",
    "torchsal.nn.routing.first_step._after_forward": (
        "torchsal.nn.conversion.first_step._after_forward"
    ),
    "torchsal.nn.routing.first_step._before_forward": (
        "torchsal.nn.conversion.first_step._before_forward"
    ),
}
