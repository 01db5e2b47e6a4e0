"""The expression language: parsing, evaluating, differentiating and bounding."""
