"""A plot as plain data, and the two ways to draw it: into the page, and with matplotlib."""
