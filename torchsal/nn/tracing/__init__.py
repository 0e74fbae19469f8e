"""Finding a weight's products in any model, by tracing the weight through its operations."""
