"""Reading a live ``nn.Module``, by its structure or through an ONNX export."""
