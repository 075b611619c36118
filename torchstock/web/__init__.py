"""The assessment in a browser. The server keeps files and queues work; only its workers import torch."""
