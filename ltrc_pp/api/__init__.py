"""The public classes, whose methods are short calls of the other packages."""
