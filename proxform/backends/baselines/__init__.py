"""The other methods of the source papers."""
