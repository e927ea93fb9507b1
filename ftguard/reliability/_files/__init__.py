"""The one reader behind every command: bytes to text, text to rows, rows to typed columns."""
