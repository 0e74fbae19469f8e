"""People's own files, in a folder for each class. docs/data.md states what is accepted."""
