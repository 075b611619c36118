"""SAM's configuration: its settings, and the files that hold them."""
