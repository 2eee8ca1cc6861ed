"""Fields × cells in pieces, which lie in memory, on disk or on a cluster."""
