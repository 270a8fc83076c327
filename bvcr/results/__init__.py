"""A finished fit: its tables, its summary and its file."""
