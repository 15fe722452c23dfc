"""The Python API. It talks to a running peer through the control endpoint in its home.

`asynchronous` has the client for trio programs, and `blocking` runs it on a thread for all others.
"""
