"""One file for each command, which names its click command ``command``."""
