"""Takes each request to the part that answers it.

Every call enters at the `switchboard`, either from another peer or from the owner of the home, and
each of the two has its own set of routes. The switchboard turns away daemons that were evicted or
replaced, and holds calls back during a hand-over or a split.

Most parts add their own routes. Two kinds of request span several parts, and are answered here:
`gateway` takes those about objects to the namespace's keeper, and `admin` answers those about the
peer itself.
"""
