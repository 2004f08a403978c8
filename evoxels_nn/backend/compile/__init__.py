"""When and how functions go through `torch.compile`, and how compiled steps are repeated."""
