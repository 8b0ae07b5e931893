"""The spatial Brownie tag-return model."""
