"""Hessians, covariance, the delta method and the derivative check."""
