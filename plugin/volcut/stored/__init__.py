"""Pickles as plain, versioned data. The classes that are stored know nothing of it. docs/stored.md has the format."""
