"""Profit and loss, forecast scores, and what members can do to a membership."""
