"""From a path and options to models, fits and result folders: what the command line does, without the printing."""
