"""Two stocks that mix in a third area (Berg 2013, Paper V)."""
