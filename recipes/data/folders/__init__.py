"""People's own files, in a folder for each class. docs/data.md states what is accepted."""

#: The name of a data set that is none of the public ones.
OWN_IMAGES = "folder"
