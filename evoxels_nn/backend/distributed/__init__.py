"""How the processes that share a volume talk to each other."""
