"""The demonstration and the loopback servers it runs against."""
