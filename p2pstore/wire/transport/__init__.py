"""Frames, calls and connections, over TLS or a Unix socket.

One connection carries many calls at once, each with a deadline. Connections, calls and payload
bytes are all bounded, and a fault on one connection closes only that one. Framing, calling and
answering need only a `Stream`, so they also run on the simulator's network.

| Module | Job |
|---|---|
| `frames` | The bytes on a stream: two lengths, a header and a payload |
| `caller` | The calling side of one connection |
| `links`, `timing` | Connections to other peers by id, and their round-trip times |
| `server` | The answering side, and the routes from a method to its handler |
| `admission` | How many connections a listener holds, and which gives way |
| `sockets` | Streams over real sockets |
| `tls` | The real network between peers and members: TCP with mutual TLS |
| `control` | The Unix socket by which a home's owner reaches its peer |
"""
