"""The machinery under `inject`."""
