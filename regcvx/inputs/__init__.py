"""Checking and converting what users pass, and the machine's limits."""
