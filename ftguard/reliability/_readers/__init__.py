"""The readers of users' files. `cells` splits a file; `table` and the rest give cells a meaning."""
