"""The S3 endpoint, which answers S3 requests by calling its peer as any client would.

`endpoint` takes each request through `requests`, which checks it, and `routes`, which picks one of
the `operations`. `admin` manages the access keys.
"""
