"""Terminal, JSON and HTML views of what the other packages compute."""
