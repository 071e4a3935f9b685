"""Work that is built on many solves."""
