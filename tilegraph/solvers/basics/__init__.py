"""Filters, colour and clustering, which every other subject uses."""
