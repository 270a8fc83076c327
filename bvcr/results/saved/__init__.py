"""The saved fit's format. Files of every released version must load, so each field is spelt out here."""
