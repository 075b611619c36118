"""What runs in the workers' processes: every call of the library. Requests and answers are JSON."""
