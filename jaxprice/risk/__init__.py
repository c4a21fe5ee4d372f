"""Profit and loss and forecast scores."""
