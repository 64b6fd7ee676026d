"""Synchrophasor streams, after IEEE Std C37.118.2-2011: frames, captures, a client and a server."""
