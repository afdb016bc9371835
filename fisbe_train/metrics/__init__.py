"""The scores of FISBe. Only `torch_metric` imports torch."""
