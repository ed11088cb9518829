"""The aggregator's set-point and its ADMM."""
