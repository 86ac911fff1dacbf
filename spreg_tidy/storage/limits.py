"""What a file may claim. docs/saving.md states these limits."""

INFLATION = 300  # a file's content may be this many times its size; a column of zeros reaches about 230
FREE_INFLATION = 30_000_000  # bytes of content that are allowed whatever the file's size
NESTING = 400  # levels of values within values, of which a dict takes two
WRITTEN_NESTING = 100  # anything deeper is saved as text, which leaves room on Python's stack to read it
SHAPE_NESTING = 100  # levels of geometry collections within each other
CRS_LENGTH = 30_000  # characters; those of the EPSG registry have under 5,000
