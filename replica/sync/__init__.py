"""Fetching what a replica has missed, and serving what others have."""
