"""Delivery over SMTP."""
